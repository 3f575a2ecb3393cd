// For a plugin's status, metrics and dashboard panel.
export type { MetricFamily, Panel, Readings } from '../../core/parts/readings.ts';
export { type Readout, readout } from '../readings/readout.ts';
export { configSource } from '../services.ts';
