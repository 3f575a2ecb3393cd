// Every way that a tap can give the batch a wrong number. Configs bundle this file, so it imports nothing.

const WRONG = [-1, -(2 ** 31), 2 ** 31 - 1, 2 ** 32, 1e18, Number.NaN, Infinity, 0.5, undefined, null];
/** Rows that exist, but are not in the batch: the next, one that waits for `tx`, and a held one. */
const OTHER_ROWS = [1, 2048, 4096];

const CALLS = {
  drop: ({ batch }, value, reason) => batch.drop(value, reason),
  pass: ({ batch }, value, reason) => batch.pass(value, reason),
  send: ({ batch }, value) => batch.send(value),
  hold: ({ batch }, value) => batch.hold(value),
  flag: ({ batch }, value) => batch.flag(value, 0),
  select: ({ batch }, value) => batch.select(value, 0),
  resume: ({ batch }, value) => batch.resume(value),
  discard: ({ batch }, value, reason) => batch.discard(value, reason),
  parse: (pipeline, value) => pipeline.parse(value),
  verify: (pipeline, value) => pipeline.verify(value),
  wrap: (pipeline, value) => pipeline.wrap(value, 4),
  route: (pipeline, value) => pipeline.route(value),
};

const each = (name, values, hook, act) =>
  values.map((value) => ({
    name: `${name}: ${value}`,
    hook,
    act: (pipeline, reason) => act(pipeline, value, reason),
  }));

/** Each acts on a batch of one packet, and must throw. */
export const REFUSED = [
  ...Object.entries(CALLS).flatMap(([name, act]) => each(name, [...WRONG, ...OTHER_ROWS], 'select', act)),
  // 1 is a counter that is no drop reason, and 1000 was never declared.
  ...['drop', 'pass'].flatMap((name) =>
    each(`${name} as`, [...WRONG, 0, 1, 3.5, 1000], 'rx', ({ batch }, value) => batch[name](0, value)),
  ),
  ...each('select the backend', WRONG.slice(3), 'select', ({ batch }, value) => batch.select(0, value)),
  ...each('emit', WRONG.slice(5), 'rx', ({ batch }, value) => batch.emit(value)),
  ...each('free a ticket twice', ['discard', 'resume'], 'rx', ({ batch }, first, reason) => {
    const ticket = batch.hold(0);
    batch[first](ticket, reason);
    batch.discard(ticket, reason);
  }),
];

const COLUMNS =
  'offset length network transport ipLength family protocol flags vip backend tunnelBytes'.split(' ');
/** Steps that lead to the end of a buffer, to what lies between two, and into the next. */
const NEAR = [-2400, -250, -190, -100, 1950, 2100, 2200, 2400];

/** Each acts on a batch of one packet, which may then be sent or dropped. */
export const SURVIVED = [
  ...each('emit', WRONG.slice(0, 5), 'rx', ({ batch }, value) => batch.emit(value)),
  ...each('hand over', WRONG, 'rx', ({ batch }, value) => batch.handOver(value, value)),
  ...each('hand over to', [...WRONG, 64], 'rx', ({ batch }, value) => batch.handOver(0, value)),
  ...each('drop twice', ['drop', 'send', 'hold'], 'rx', ({ batch }, second, reason) => {
    batch.drop(0, reason);
    batch[second](0, reason);
  }),
  ...each('hand over at', [0, -5, ...NEAR], 'rx', ({ batch, thread }, value) => {
    batch.offset[0] += value || 2 ** 30;
    batch.handOver(0, 1 - thread);
  }),
  ...['rx', 'select', 'tx'].flatMap((hook) =>
    COLUMNS.flatMap((column) => [
      ...each(`${hook}: ${column} is`, [0, -1, 13, 2 ** 31 - 1, -(2 ** 31)], hook, ({ batch }, value) => {
        batch[column][0] = value;
      }),
      ...each(`${hook}: ${column} moves by`, NEAR, hook, ({ batch }, value) => {
        batch[column][0] += value;
      }),
    ]),
  ),
];

/** Only a port on a Linux interface is proof against this. */
export const SCRIBBLE = each('write all over the pool', [0xff], 'rx', ({ batch: { bytes } }, value) => {
  for (let at = 0; at < bytes.length; at++) bytes[at] = value;
});

/** A plugin that commits the next misuse in each batch of thread 0, and logs "misused" after the last. */
export function misuser(misuses) {
  const forward = (pipeline) => {
    const reason = pipeline.dropReason('misused');
    const left = pipeline.thread === 0 ? [...misuses] : [];
    let isSpent = false;
    for (const hook of ['rx', 'select', 'tx']) {
      pipeline.hooks[hook].tap('misuse', () => {
        if (hook === 'rx') isSpent = false;
        if (isSpent || left[0]?.hook !== hook) return;
        isSpent = true;
        if (left.length === 1) pipeline.log.info('misused');
        left.shift().act(pipeline, reason);
      });
    }
  };
  return { name: 'misuse', forward };
}
