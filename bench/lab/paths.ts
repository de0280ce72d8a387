/** Sets a field of an experiment by its path, for sweeps and for `--set`. */

import { suggest } from '#dist/api/options/shapes.js';
import { coded } from '#dist/base/errors.js';

type Fields = Record<string, unknown>;

export const isFields = (value: unknown): value is Fields =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

/** A copy that shares nothing, not even what YAML's aliases made one. */
export const copyOf = <T>(value: T): T => JSON.parse(JSON.stringify(value) ?? 'null');

/** The items of a list that a path starts with: by name, which may hold dots, by index, or all by `*`. */
function itemsAt(items: unknown[], path: string, whole: string): { keys: number[]; rest: string } {
  const names = items.map((item) => (isFields(item) && item.name !== undefined ? String(item.name) : undefined));
  const known = names.filter((name) => name !== undefined);
  const [named] = known.filter((name) => `${path}.`.startsWith(`${name}.`)).sort((a, b) => b.length - a.length);
  if (named !== undefined) return { keys: [names.indexOf(named)], rest: path.slice(named.length + 1) };
  const [first] = path.split('.');
  const rest = path.slice(first.length + 1);
  if (first === '*') return { keys: [...items.keys()], rest };
  if (/^\d+$/.test(first) && Number(first) < items.length) return { keys: [Number(first)], rest };
  throw coded('EINVAL', `the field ${whole} names '${first}', which is not in its list; ${suggest(first, known)}`);
}

function withField(target: unknown, path: string, value: unknown, whole: string): unknown {
  if (path === '') return copyOf(value);
  if (Array.isArray(target)) {
    const { keys, rest } = itemsAt(target, path, whole);
    return target.map((item, index) => (keys.includes(index) ? withField(item, rest, value, whole) : item));
  }
  const fields = target ?? {};
  if (!isFields(fields))
    throw coded('EINVAL', `the field ${whole} lies inside ${JSON.stringify(target)}, which has none`);
  const [key] = path.split('.');
  const inner = Object.hasOwn(fields, key) ? fields[key] : undefined;
  return { ...fields, [key]: withField(inner, path.slice(key.length + 1), value, whole) };
}

/** The experiment with one field replaced, as in `tenants.upload.callers` or `setups.*.store.partitions`. */
export function setField(experiment: Fields, path: string, value: unknown): Fields {
  if (path === '') throw coded('EINVAL', 'the path of a field is empty');
  return withField(experiment, path.replace(/\[(\d+)\]/g, '.$1'), value, path) as Fields;
}
