import { expect, test, vi } from 'vitest';

test('the entry point loads native code at the first call, and not before', async () => {
  const dlopen = vi.spyOn(process, 'dlopen');
  const { domainOf, SOCK_DGRAM, Socket } = await import('./index.ts');
  expect(dlopen).not.toHaveBeenCalled();
  new Socket(domainOf(4), SOCK_DGRAM).close();
  expect(dlopen).toHaveBeenCalledOnce();
});
