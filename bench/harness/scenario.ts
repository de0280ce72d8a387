/** Loads a benchmark's scenario: its file in config/bench, then the user's file, then the user's settings. */

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { type ZodType, z } from 'zod';
import { coded, messageOf } from '#dist/base/errors.js';
import { parseSize } from '#dist/base/units.js';
import { readDataFile } from '#dist/tools/data-file.js';
import { PROJECT_ROOT } from './project.js';

/** A field in bytes, or text such as "64MiB". */
export const size = z.union([z.number(), z.string()]).transform((value, context) => {
  try {
    const bytes = parseSize(value);
    if (bytes > 0) return bytes;
    context.addIssue({ code: 'custom', message: 'a size must be above zero' });
  } catch (error) {
    context.addIssue({ code: 'custom', message: messageOf(error) });
  }
  return z.NEVER;
});

/** A field that is a whole number from 1 up. */
export const count = z.number().int().positive();

/** A field that is a length of time, or any other number above zero. */
export const positive = z.number().positive();

/** A size as cells and rows name it: `4KiB`. */
export function sizeLabel(bytes: number): string {
  const power = [3, 2, 1].find((candidate) => bytes % 1024 ** candidate === 0) ?? 0;
  return `${bytes / 1024 ** power}${['B', 'KiB', 'MiB', 'GiB'][power]}`;
}

type Fields = Record<string, unknown>;

const isFields = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

function merge(base: unknown, over: unknown): unknown {
  if (!isFields(base) || !isFields(over)) return over;
  const merged = Object.entries(over).map(([key, value]) => [key, merge(base[key], value)]);
  return { ...base, ...Object.fromEntries(merged) };
}

async function readFields(path: string): Promise<Fields> {
  const fields = await readDataFile(path);
  if (!isFields(fields)) throw coded('EINVAL', `the scenario ${path} must hold fields with values`);
  return fields;
}

/** Turns `put.callers=[1,8]` into nested fields. A value that is not JSON is text. */
function parseSetting(setting: string): unknown {
  const [, path, text] = /^([^=]+)=(.*)$/s.exec(setting) ?? [];
  if (path === undefined) throw coded('EINVAL', `--set takes field=value, not "${setting}"`);
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    value = text;
  }
  return path.split('.').reduceRight((inner, key) => ({ [key]: inner }), value);
}

/** The path of `config/bench/<name>.<variant>.json`, if there is such a file. */
export function variantPath(name: string, variant: string): string | undefined {
  const path = join(PROJECT_ROOT, 'config/bench', `${name}.${variant}.json`);
  return /^[\w-]+$/.test(variant) && existsSync(path) ? path : undefined;
}

export async function loadScenario<Scenario>(
  name: string,
  schema: ZodType<Scenario>,
  overrides: { scenario?: string; settings: string[] },
): Promise<{ scenario: Scenario; rounds: number; fields: Fields }> {
  const layers: unknown[] = [{ rounds: 3 }, await readFields(join(PROJECT_ROOT, 'config/bench', `${name}.json`))];
  if (overrides.scenario) layers.push(await readFields(variantPath(name, overrides.scenario) ?? overrides.scenario));
  const fields = [...layers, ...overrides.settings.map(parseSetting)].reduce(merge) as Fields;
  const { rounds, ...own } = fields;
  const check = <T>(type: ZodType<T>, value: unknown): T => {
    const checked = type.safeParse(value);
    if (checked.success) return checked.data;
    throw coded('EINVAL', `the scenario of ${name} is not valid:\n${z.prettifyError(checked.error)}`);
  };
  return { ...check(z.object({ rounds: count }), { rounds }), scenario: check(schema, own), fields };
}
