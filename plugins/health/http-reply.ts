// Reads as much of an HTTP/1 reply as a check needs (RFC 9112). node:http takes too much CPU for thousands
// of checks a second, and closes with a FIN, which leaves a socket in TIME_WAIT.

export interface Reply {
  readonly status: number;
  /** As much as has come, one character a byte. */
  readonly body: string;
  /** The reply's own framing says that no more will come. */
  readonly complete: boolean;
}

const STATUS_LINE = /^HTTP\/1\.\d (\d{3})[ \r\n]/;
const STATUS_LINE_LENGTH = 'HTTP/1.1 200 '.length;
const SWITCHING_PROTOCOLS = 101;

function readChunks(text: string): Omit<Reply, 'status'> {
  const sizeLine = /(?:\r?\n)?([\da-f]{1,8})(?:[; \t][^\n]*|\r)?\n/iy;
  let body = '';
  for (let line = sizeLine.exec(text); line; line = sizeLine.exec(text)) {
    const size = Number.parseInt(line[1], 16);
    if (size === 0) return { body, complete: true };
    body += text.slice(sizeLine.lastIndex, sizeLine.lastIndex + size);
    sizeLine.lastIndex += size;
  }
  return { body, complete: false };
}

function readBody(head: string, rest: string): Omit<Reply, 'status'> {
  if (/^transfer-encoding:.*\bchunked/im.test(head)) return readChunks(rest);
  const length = Number(/^content-length:[ \t]*(\d+)/im.exec(head)?.[1] ?? Infinity);
  return { body: rest.slice(0, length), complete: rest.length >= length };
}

/** The final reply in the bytes so far, or undefined until its header is whole. Throws if it is not HTTP. */
export function readReply(received: string): Reply | undefined {
  for (let text = received; text.length >= STATUS_LINE_LENGTH; ) {
    const status = Number(STATUS_LINE.exec(text)?.[1]);
    if (Number.isNaN(status)) throw new Error('the reply is not HTTP/1');
    const blankLine = /\n\r?\n/.exec(text);
    if (!blankLine) break;
    const head = text.slice(0, blankLine.index);
    text = text.slice(blankLine.index + blankLine[0].length);
    if (status >= 200 || status === SWITCHING_PROTOCOLS) return { status, ...readBody(head, text) };
  }
  return undefined;
}
