/**
 * The order of taps within a hook of the controller: lower runs first, and a tap with no stage has stage 0.
 * Taps of one stage run in the order of their plugins.
 */
export enum ControlStage {
  /** Before every other tap, for what others rely on: an open admin port, or the names of a new generation. */
  first = -9_007_199_254_740_991,
  /** start: the config is fetched from elsewhere, before anything is checked or announced. */
  fetch = -1_000_000,
  /** commit and drain: state is updated before the routers hear of it. */
  early = -1000,
  /** plan: drained backends get the weight 0. */
  weigh = 900,
  /** check and plan: health is applied, so add backends before this. Other hooks: after the ordinary taps. */
  late = 1000,
  /** After every other tap. */
  last = 9_007_199_254_740_991,
}
