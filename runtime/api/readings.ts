// For a plugin's status, metrics and dashboard panel.
export type { MetricFamily, Panel, Readings } from '../../core/parts/readings.ts';
export { configSource } from '../control/services.ts';
export { type Readout, readout } from '../readings/readout.ts';
