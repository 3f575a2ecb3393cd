// Transfers of full-size segments between the lab's client and a VIP.
import { createHash, randomBytes } from 'node:crypto';
import { expect } from 'vitest';
import type { Lab } from '../../../lab/lab.ts';
import { url } from '../lab-support.ts';

const SIZE = 200_001;
const sha256Of = (bytes) => createHash('sha256').update(bytes).digest('hex');

/** Gives the backend that took it. */
export async function expectUpload(lab: Lab, vip: string): Promise<string> {
  const input = randomBytes(SIZE);
  const receipt = JSON.parse(
    await lab.client.exec(['curl', '-sSf', '-m', '40', '-T', '-', url(vip)], { input }),
  );
  expect(receipt).toMatchObject({ length: SIZE, sha256: sha256Of(input) });
  return receipt.backend;
}

/** Gives the backend that sent it. */
export async function expectDownload(lab: Lab, vip: string): Promise<string> {
  const script = 'curl -sSf -m 40 -w "%{stderr}%header{x-backend}" "$0" | sha256sum';
  const { stdout, stderr } = await lab.client.run(['sh', '-c', script, url(vip, 80, `/bytes/${SIZE}`)]);
  expect(stdout, stderr).toContain(sha256Of(Uint8Array.from({ length: SIZE }, (_, i) => i % 251)));
  return stderr;
}
