/** Reads a file that a program saved, such as a result or a trace. Unlike a settings file, it may be large. */

import { readFile } from 'node:fs/promises';
import { coded, codeOf, messageOf } from '#dist/base/errors.js';
import { decodeText, expandHome } from '#dist/tools/data-file.js';

export async function readText(path: string): Promise<string> {
  const bytes = await readFile(expandHome(path)).catch((error) => {
    throw codeOf(error) === 'EISDIR' ? coded('EISDIR', `cannot read ${path}: it is a folder`, error) : error;
  });
  return decodeText(bytes, path);
}

export function parseJson(text: string, source: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw coded('EINVAL', `${source} is not JSON: ${messageOf(error)}`, error);
  }
}

export async function readJson(path: string): Promise<unknown> {
  return parseJson(await readText(path), path);
}
