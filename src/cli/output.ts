/** Standard output and error: back-pressure, closed pipes, and text that cannot drive a terminal. */
import { codeOf } from '../base/errors.js';

/** Whoever read our output has gone. The command unwinds, closes its store and says nothing. */
export class ClosedPipe extends Error {}

// biome-ignore lint/suspicious/noControlCharactersInRegex: these are the characters to find
const UNPRINTABLE = /[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]/g;
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' };
const BATCH_CHARACTERS = 32 * 1024;

function unicodeEscape(character: string): string {
  return `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`;
}

/** Spells out control characters, and those that reverse the direction of text. */
export function escapeControls(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.charCodeAt(0);
    if (code > 0xff) return unicodeEscape(character);
    return SHORT_ESCAPES[character] ?? `\\x${code.toString(16).padStart(2, '0')}`;
  });
}

/** A name or other user's text for standard output: escaped on a terminal, exact in a pipe. */
export function shown(text: string): string {
  return process.stdout.isTTY ? escapeControls(text) : text;
}

/** Resolves when standard output has taken the data, so a slow reader holds the command back. */
export function write(data: string | Uint8Array): Promise<void> {
  return new Promise((resolve, reject) => {
    process.stdout.write(data, (error) => {
      if (!error) resolve();
      else reject(['EPIPE', 'ERR_STREAM_DESTROYED'].includes(codeOf(error) ?? '') ? new ClosedPipe() : error);
    });
  });
}

export function print(line = ''): Promise<void> {
  return write(`${line}\n`);
}

/** Writes any number of short texts, in few system calls and constant memory. */
export async function writeAll(texts: AsyncIterable<string> | Iterable<string>): Promise<void> {
  let batch = '';
  try {
    for await (const text of texts) {
      batch += text;
      if (batch.length < BATCH_CHARACTERS) continue;
      const full = batch;
      batch = '';
      await write(full);
    }
  } finally {
    if (batch) await write(batch);
  }
}

/** JSON that is safe on a terminal: `JSON.stringify` alone lets DEL and the C1 controls through. */
export function toJson(value: unknown, indent?: number): string {
  return JSON.stringify(value, null, indent).replace(UNPRINTABLE, (c) => (c === '\n' ? c : unicodeEscape(c)));
}

export function printJson(value: unknown): Promise<void> {
  return print(toJson(value, 2));
}

/** Prints one JSON array, an item a line, without holding the items. */
export function printJsonArray(items: AsyncIterable<unknown> | Iterable<unknown>): Promise<void> {
  async function* pieces() {
    let opening = '[\n';
    for await (const item of items) {
      yield `${opening}  ${toJson(item)}`;
      opening = ',\n';
    }
    yield opening === '[\n' ? '[]\n' : '\n]\n';
  }
  return writeAll(pieces());
}

/** Says something on standard error, over any progress bar. A message is one line, whatever names it quotes. */
export function warn(message: string, moreLines: string[] = []): void {
  const text = [message, ...moreLines].map(escapeControls).join('\n');
  process.stderr.write(`${process.stderr.isTTY ? '\r\x1b[K' : ''}bladefs: ${text}\n`);
}
