import { afterEach, expect, test, vi } from 'vitest';
import { Find, fuzz } from './fuzz.ts';
import { subjects } from './subjects.ts';
import { formatInput } from './target.ts';

vi.setConfig({ testTimeout: 120_000 });
afterEach(() => vi.unstubAllEnvs());

// The share of branches guards the seeds and the repairs: without them a run passes and shows nothing.
test.each(Object.keys(subjects))('%s: a short run breaks no invariant', async (name) => {
  const { executions, share } = subjects[name].shortRun;
  const { branches, missed } = await fuzz(subjects[name], { seed: 1, executions });
  expect(1 - missed.length / branches).toBeGreaterThan(share);
});

function findPlanted(bug, bounds) {
  vi.stubEnv('PLANTED_BUG', bug);
  const subject = {
    module: 'planted.ts',
    covers: /^dev\/fuzz\/planted/,
    patience: bug === 'hangs' ? 0.5 : 5,
  };
  return fuzz(subject, { seed: 1, ...bounds }).catch((error) => error);
}

test('it finds a bug behind a checksum and a magic number, and each kind of fault there', async () => {
  const find = await findPlanted('reads past the frame', { executions: 100_000 });
  expect(find).toBeInstanceOf(Find);
  expect(find.message).toMatch(/a read outside the packet/);
  for (const [bug, message] of [
    ['writes before its buffer', /a write outside the packet/],
    ['sends stale bytes', /a read outside the packet, at 0/],
    ['keeps the packet', /packets were neither sent nor dropped/],
    ['throws', /ticket -1 holds no packet/],
    ['hangs', /it hangs/],
  ])
    expect((await findPlanted(bug, { input: formatInput(find.input) })).message).toMatch(message);
});
