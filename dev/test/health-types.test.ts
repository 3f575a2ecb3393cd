import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { createServer } from 'node:net';
import { describe, expect, test } from 'vitest';
import { A, B, listen, listenUdp, startBalancer, until, WWW } from './health-support.ts';

function start(check, backend = A) {
  const checks = [{ interval: '1h', timeout: '15s', ...check }];
  return startBalancer({ pools: { web: { backends: [backend], checks } }, vips: { www: WWW } });
}

/** `up`, or the reason for the first failure. */
async function resultOf(check, backend = A) {
  const { status } = await start(check, backend);
  await until(() => expect(status.backend(backend).up).toBeDefined());
  return status.backend(backend).reason ?? 'up';
}

const onRequest = (answer) => createServer((socket) => socket.once('data', () => answer(socket)));

function endlessly(start, more) {
  return (socket) => {
    const pour = (error?) => error || socket.write(more, pour);
    socket.write(start, pour);
  };
}

// One PEM text that holds both the key and the certificate.
const pem = execFileSync(
  'openssl',
  `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout - -subj /CN=test -addext subjectAltName=DNS:www.example.com,IP:${A},IP:::1`.split(
    ' ',
  ),
  { encoding: 'utf8', stdio: 'pipe' },
);
const ca = pem.slice(pem.indexOf('-----BEGIN CERTIFICATE'));

test.each([A, '::1'])('tcp passes on %s if it connects', async (address) => {
  const { port } = await listen(createServer(), address);
  expect(await resultOf({ type: 'tcp', port }, address)).toBe('up');
});

test('tcp fails if it is refused', async () => {
  const { port } = await listen(createServer());
  expect(await resultOf({ type: 'tcp', port }, B)).toBe('connection refused');
});

describe('http', () => {
  test('sends the request that the config describes', async () => {
    const requests = [];
    const server = createHttpServer(({ method, url, headers }, response) => {
      requests.push({ method, url, headers });
      response.end();
    });
    const { port } = await listen(server, '::1');
    await resultOf({ type: 'http', port }, '::1');
    const headers = { 'user-agent': 'mine', 'X-Token': 't' };
    await resultOf(
      { type: ' HTTP ', port, method: 'head', path: '/a?b', host: 'example.com', headers },
      '::1',
    );
    expect(requests).toMatchObject([
      { method: 'GET', url: '/', headers: { host: `[::1]:${port}`, 'user-agent': 'maglev-lb' } },
      { method: 'HEAD', url: '/a?b', headers: { host: 'example.com', 'user-agent': 'mine', 'x-token': 't' } },
    ]);
  });

  test.each([
    [200, {}, 'up'],
    [302, {}, 'up'],
    [404, {}, 'status 404'],
    [404, { status: [200, '400-404'] }, 'up'],
    [302, { status: 200 }, 'status 302'],
    [200, { expect: 'all wéll' }, 'up'],
    [200, { expect: 'ill' }, 'the body lacks the expected text'],
  ])('a chunked %i with %j', async (status, options, result) => {
    const server = createHttpServer((_, response) => {
      response.writeEarlyHints({ link: '</a>; rel=preload' });
      response.writeHead(status, { 'x-state': 'ill' }).write('all w');
      response.end('éll');
    });
    expect(await resultOf({ type: 'http', ...(await portOf(server)), ...options })).toBe(result);
  });

  test.each([
    ['another protocol', (socket) => socket.write('SSH-2.0-OpenSSH_9.2\r\n'), 'the reply is not HTTP/1'],
    ['nothing', (socket) => socket.end(), 'the connection closed before a whole reply'],
    ['a reset', (socket) => socket.resetAndDestroy(), 'connection reset'],
    ['a body that ends with the connection', (socket) => socket.end('HTTP/1.0 200\n\nok'), 'up'],
    [
      'a header without end',
      endlessly('HTTP/1.1 200 OK\r\n', 'a: b\r\n'.repeat(999)),
      'the header does not end in the first 64 KiB',
    ],
    [
      'interim replies without end',
      endlessly('', 'HTTP/1.1 100 X\r\n\r\n'.repeat(999)),
      'the header does not end in the first 64 KiB',
    ],
    [
      'a body without end',
      endlessly('HTTP/1.1 200 OK\r\n\r\n', 'x'.repeat(9999)),
      'the expected text is not in the first 64 KiB',
    ],
  ])('a server that sends %s', async (_, answer, result) => {
    const { port, open } = await listen(onRequest(answer));
    expect(await resultOf({ type: 'http', port, expect: 'ok' })).toBe(result);
    await until(() => expect(open.size).toBe(0));
  });

  test('the timeout covers a reply that keeps dripping', async () => {
    const server = onRequest((socket) => {
      socket.write('HTTP/1.1 200 OK\r\n');
      const timer = setInterval(() => socket.write('a'), 10);
      socket.on('close', () => clearInterval(timer));
    });
    expect(await resultOf({ type: 'http', ...(await portOf(server)), timeout: '200ms' })).toBe(
      'timed out after 200 ms',
    );
  });
});

async function portOf(server) {
  return { port: (await listen(server)).port };
}

const secureServer = () =>
  createHttpsServer({ key: pem, cert: pem }, ({ socket }, response) =>
    response.end(`name ${socket.servername}`),
  );

describe('https', () => {
  test.each([
    [{ expect: 'name false' }, /^up$/],
    [{ verify: true }, /^certificate refused: .*SELF_SIGNED/],
    [{ ca }, /^up$/],
    [{ ca, host: 'www.example.com:8443', expect: 'name www.example.com' }, /^up$/],
    [{ ca, host: 'other.example.com' }, /^certificate refused: .*ALTNAME/],
  ])('options %#', async (options, result) => {
    expect(await resultOf({ type: 'https', ...(await portOf(secureServer())), ...options })).toMatch(result);
  });

  test.each([
    ['www.example.com.', 'www.example.com.', 'www.example.com'],
    ['WWW.Example.COM.:8443', 'WWW.Example.COM.:8443', 'www.example.com'],
    ['::1', '[::1]', false],
    ['0:0::0:1', '[0:0::0:1]', false],
    ['[::1]', '[::1]', false],
    ['[::1]:8443', '[::1]:8443', false],
    [`${A}:8443`, `${A}:8443`, false],
  ])('host %s gives the Host %s and the server name %s', async (host, header, serverName) => {
    const seen = [];
    const answer = ({ headers, socket }, response) => {
      seen.push([headers.host, socket.servername]);
      response.end();
    };
    const secure = await portOf(createHttpsServer({ key: pem, cert: pem }, answer));
    expect(await resultOf({ type: 'https', ...secure, host, ca })).toBe('up');
    expect(await resultOf({ type: 'http', ...(await portOf(createHttpServer(answer))), host })).toBe('up');
    expect(seen).toEqual([
      [header, serverName],
      [header, undefined],
    ]);
  });

  test("a certificate must be for an IPv6 address, whether that is the backend's or the host", async () => {
    const { port } = await listen(secureServer(), '::1');
    expect(await resultOf({ type: 'https', port, ca }, '::1')).toBe('up');
    expect(await resultOf({ type: 'https', port, ca, host: '::2' }, '::1')).toMatch(/refused: .*ALTNAME/);
  });

  test('fails on a server without TLS, and on one that never shakes hands', async () => {
    expect(await resultOf({ type: 'https', ...(await portOf(createHttpServer())) })).toMatch(/SSL routines/);
    const { port, open } = await listen(onRequest(() => {}));
    expect(await resultOf({ type: 'https', port, timeout: '100ms' })).toMatch('timed out');
    await until(() => expect(open.size).toBe(0));
  });
});

test.each([
  ['tcp', () => createServer()],
  ['http', () => createHttpServer((_, response) => response.end('ok'))],
  ['https', secureServer],
])('%s leaves no socket open or in TIME_WAIT', async (type, create) => {
  // An address of its own, which no other test has left a socket on.
  const backend = `127.9.${1 + (process.pid % 250)}.${type.length}`;
  const { port } = await listen(create(), backend);
  const lb = await start({ type, port, interval: '10ms' }, backend);
  await until(() => expect(lb.status.runs.passed).toBeGreaterThan(20));
  await lb.control.hooks.stop.promise();
  const end = Buffer.from([...backend.split('.').reverse().map(Number), port >> 8, port]).toString('hex');
  const socket = new RegExp(`${end.slice(0, 8)}:${end.slice(8)}`, 'gi');
  // The listener remains, and so may a connection that was half made at the stop.
  await until(() =>
    expect(readFileSync('/proc/net/tcp', 'utf8').match(socket).length).toBeLessThanOrEqual(2),
  );
});

describe('udp', () => {
  test.each([
    [{ send: 'ping', expect: 'got ping' }, 'up'],
    [{ send: { hex: '00 ff' }, expect: { hex: '2000FF' } }, 'up'],
    [{ send: '' }, 'up'],
    [{ send: 'ping', expect: 'pong' }, 'the answer lacks the expected bytes'],
  ])('%j', async (options, result) => {
    const port = await listenUdp((question) => Buffer.concat([Buffer.from('got '), question]));
    expect(await resultOf({ type: 'udp', port, ...options })).toBe(result);
  });

  test('fails on silence, and on a closed port', async () => {
    const port = await listenUdp(() => undefined);
    expect(await resultOf({ type: 'udp', port, send: 'x', timeout: '50ms' })).toBe('timed out after 50 ms');
    expect(await resultOf({ type: 'udp', port, send: 'x' }, B)).toBe('connection refused');
  });
});

describe('dns', () => {
  const QUESTION = '01000001000000000000' + '076578616d706c6503636f6d00' + '00010001';
  const ALIAS = 'c00c000500010000003c0004' + '0161c00c';
  const ADDRESS = 'c029000100010000003c0004' + 'c0000207';
  const reply =
    (flags, answers = '') =>
    (question) =>
      Buffer.from(
        `${question.toString('hex', 0, 2)}${flags}0001${answers ? '0002' : '0000'}00000000${question.toString('hex', 12)}${answers}`,
        'hex',
      );

  test('asks the question of the config', async () => {
    const asked = [];
    const port = await listenUdp(
      (question) => asked.push(question.toString('hex', 2)) && reply('8180')(question),
      '::1',
    );
    expect(await resultOf({ type: 'dns', port, name: 'example.com.' }, '::1')).toBe('up');
    expect(asked).toEqual([QUESTION]);
  });

  test.each([
    ['SERVFAIL', reply('8182'), {}, 'rcode SERVFAIL'],
    ['an allowed NXDOMAIN', reply('8183'), { rcode: ['noerror', 'nxdomain'] }, 'up'],
    ['the expected address', reply('8180', ALIAS + ADDRESS), { expect: '192.0.2.7' }, 'up'],
    ['another address', reply('8180', ALIAS + ADDRESS), { expect: '192.0.2.8' }, 'no answer holds 192.0.2.8'],
    ['a cut-off record', reply('8180', `${ALIAS}3f00`), { expect: '192.0.2.7' }, 'no answer holds 192.0.2.7'],
    ['an echo', (question) => question, {}, 'the reply is not a DNS answer to the question'],
    [
      'another ID',
      (question) => reply('8180')(question.map((byte) => ~byte)),
      {},
      'the reply is not a DNS answer to the question',
    ],
    ['one byte', () => 'x', {}, 'the reply is not a DNS answer to the question'],
  ])('%s', async (_, answer, options, result) => {
    expect(
      await resultOf({ type: 'dns', port: await listenUdp(answer), name: 'example.com', ...options }),
    ).toBe(result);
  });
});
