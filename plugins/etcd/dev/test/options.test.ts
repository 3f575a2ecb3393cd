import { expect, test } from 'vitest';
import { A, configWith } from '../../../../dev/test/support/scenario.ts';
import { resolveSource } from '../../../load.ts';

test('a leading zero in an endpoint is named', () => {
  const data = configWith([A], {
    plugins: [{ use: 'etcd', options: { endpoints: 'http://0177.0.0.1:2379' } }],
  });
  expect(() => resolveSource({ file: 'c', data }, undefined)).toThrow('has a leading zero');
});
