/** Reads a JSON or YAML file as editors save it: any Unicode encoding, any line ends, comments, trailing commas. */
import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { homedir } from 'node:os';
import { resolve } from 'node:path';
import { LineCounter, parseDocument } from 'yaml';
import { coded, codeOf, messageOf } from '../base/errors.js';

const MAX_DATA_FILE_BYTES = 1024 * 1024;
const READ_FAILURES: Record<string, string> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission denied',
};
const JSON_STRING_OR_COMMENT = /"(?:[^"\\\n]|\\.)*"|\/\/.*|\/\*[\s\S]*?\*\//g;

/** Replaces a leading `~` by the home folder, as a shell would have. */
export function expandHome(path: string): string {
  return path === '~' || path.startsWith('~/') ? homedir() + path.slice(1) : path;
}

/** Without a byte-order mark, UTF-16 shows in the zero half of the first character, which is ASCII in both formats. */
function encodingOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' | 'utf-32' {
  const head = bytes.toString('hex', 0, 4);
  if (/^(0000(feff|00..)|(fffe|..00)0000)$/.test(head)) return 'utf-32';
  if (/^(feff|00)/.test(head)) return 'utf-16be';
  return /^(fffe|..00)/.test(head) ? 'utf-16le' : 'utf-8';
}

function decode(bytes: Buffer, name: string): string {
  const encoding = encodingOf(bytes);
  if (encoding === 'utf-32') throw coded('EINVAL', `${name} is UTF-32 or is not text: save it as UTF-8`);
  if (encoding === 'utf-8' && !isUtf8(bytes)) {
    // Guessing the code page could silently name another path.
    const lines = bytes.toString('latin1').split(/\r\n|\r|\n/);
    const line = lines.findIndex((text) => !isUtf8(Buffer.from(text, 'latin1'))) + 1;
    throw coded('EINVAL', `${name}, line ${line}: the text is neither UTF-8 nor UTF-16: save the file as UTF-8`);
  }
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (error) {
    throw coded('EINVAL', `${name} is not valid UTF-16: save it as UTF-8`, error);
  }
}

/** The text with `\n` line ends, and without the marks that editors leave at its ends or paste in place of spaces. */
export function decodeText(bytes: Buffer, name: string): string {
  return (
    decode(bytes, name)
      .replace(/^\ufeff+/, '')
      // biome-ignore lint/suspicious/noControlCharactersInRegex: DOS tools end a file with Ctrl-Z
      .replace(/\x1a\s*$/, '')
      .replace(/\r+\n|\r/g, '\n')
      .replace(/(?<=^|:)[ \u00a0]+/gm, (spaces) => ' '.repeat(spaces.length))
  );
}

/** JSON goes through the YAML parser too, which gives the line of a mistake and refuses a key given twice. */
export function parseData(text: string, name: string): unknown {
  if (/^\s*```/.test(text))
    throw coded('EINVAL', `${name} is wrapped in a Markdown fence: remove the lines with \`\`\``);
  const isJson =
    !/\.ya?ml$/i.test(name) && (/\.jsonc?$/i.test(name) ? /^\s*[{[/]/ : /^\s*(\{\s*["/]|\/[/*])/).test(text);
  const blankComment = (match: string) => (match.startsWith('"') ? match : match.replace(/./g, ' '));
  const source = isJson ? text.replace(JSON_STRING_OR_COMMENT, blankComment) : text;
  const lineCounter = new LineCounter();
  const document = parseDocument(source, { lineCounter, prettyErrors: false, merge: true, logLevel: 'error' });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem) {
    const { line, col } = lineCounter.linePos(problem.pos[0]);
    const cause = problem.code === 'MULTIPLE_DOCS' ? 'a second document starts here' : problem.message;
    const quoted = text.split('\n')[line - 1]?.trim().slice(0, 80);
    throw coded('EINVAL', `${name}, line ${line}, column ${col}: ${cause}${quoted ? `: ${quoted}` : ''}`);
  }
  if (document.contents === null) throw coded('EINVAL', `${name} is empty`);
  try {
    return document.toJS();
  } catch (error) {
    throw coded('EINVAL', `${name}: ${messageOf(error)}`, error);
  }
}

async function firstBytes(input: AsyncIterable<Buffer>): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of input) {
    chunks.push(chunk);
    size += chunk.length;
    if (size > MAX_DATA_FILE_BYTES) break;
  }
  return Buffer.concat(chunks);
}

/** The file's data, unchecked. With `input`, that is read, and `path` only names it. */
export async function readDataFile(path: string, input?: AsyncIterable<Buffer>): Promise<unknown> {
  let bytes: Buffer;
  try {
    // The stream opens its file a tick later, when the working directory may have changed.
    bytes = await firstBytes(input ?? createReadStream(resolve(expandHome(path))));
  } catch (error) {
    const code = codeOf(error) ?? 'EIO';
    throw coded(code, `cannot read ${path}: ${READ_FAILURES[code] ?? messageOf(error)}`, error);
  }
  if (bytes.length > MAX_DATA_FILE_BYTES) throw coded('EFBIG', `${path} is over 1 MiB, too large for a settings file`);
  return parseData(decodeText(bytes, path), path);
}
