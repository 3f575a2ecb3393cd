/// <reference types="node" preserve="true" />
// This import brings the types of the config keys that the plugins add.
import type {} from './plugins/catalogue.ts';

export * from './runtime/api.ts';
