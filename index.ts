/// <reference types="node" preserve="true" />
export * from './runtime/api.ts';
