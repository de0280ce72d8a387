/**
 * Shapes of options: each checks a value and describes itself as JSON Schema. Loading a schema library would take most
 * of the time that opening a store may, so the few shapes needed are here.
 */
import { coded } from '../../base/errors.js';
import { formatSize, parseSize } from '../../base/units.js';

export type JsonSchema = Record<string, unknown>;

export interface Shape<T> {
  /** Gives the value in its normal form, or throws EINVAL naming `what`. */
  check(value: unknown, what: string): T;
  schema: JsonSchema;
}

export type Checked<S> = S extends Shape<infer T> ? T : never;

function show(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.length > 80 ? `${value.slice(0, 80)}…` : value);
  if (Array.isArray(value)) return value.length === 0 ? 'an empty list' : `a list of ${value.length}`;
  if (typeof value === 'function') return 'a function';
  return typeof value === 'object' && value !== null ? Object.prototype.toString.call(value) : String(value);
}

export function mustBe(what: string, expected: string, value: unknown): Error {
  return coded('EINVAL', `${what} must be ${expected}, not ${show(value)}`);
}

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (let i = 0; i < a.length; i++) {
    const next = [i + 1];
    for (let j = 0; j < b.length; j++) next.push(Math.min(row[j + 1] + 1, next[j] + 1, row[j] + Number(a[i] !== b[j])));
    row = next;
  }
  return row[b.length];
}

/** The end of a message about an unknown name: the nearest known one, or else all of them. */
export function suggest(name: string, known: readonly string[]): string {
  const typed = name.slice(0, 80).toLowerCase();
  let best: string | undefined;
  let bestDistance = Math.min(3, Math.floor(typed.length / 2)) + 1;
  for (const candidate of known) {
    const lower = candidate.toLowerCase();
    const isPrefix = Math.min(typed.length, lower.length) >= 3 && (typed.startsWith(lower) || lower.startsWith(typed));
    const distance = Math.min(editDistance(typed, lower), isPrefix ? 1.5 : Infinity);
    if (distance < bestDistance) [best, bestDistance] = [candidate, distance];
  }
  if (best !== undefined) return `did you mean '${best}'?`;
  return known.length === 0 ? 'there are none' : `the choices are ${known.join(', ')}`;
}

function asRecord(value: unknown, what: string): Record<string, unknown> {
  // Not `instanceof`: options may come from another realm. A Map or a promise would pass as an empty object.
  if (Object.prototype.toString.call(value) !== '[object Object]') throw mustBe(what, 'an object', value);
  return value as Record<string, unknown>;
}

/** Refuses unknown options of one call. It allocates nothing, so hot paths may use it. `undefined` passes. */
export function checkKeys(options: unknown, allowed: readonly string[], what: string): void {
  if (options === undefined) return;
  if (typeof options !== 'object' || options === null || Array.isArray(options)) {
    throw mustBe(what, 'an object', options);
  }
  for (const key in options) {
    if (!allowed.includes(key))
      throw coded('EINVAL', `unknown option ${show(key)} in ${what}; ${suggest(key, allowed)}`);
  }
}

export function described<T>(description: string, shape: Shape<T>): Shape<T> {
  return { check: shape.check, schema: { description, ...shape.schema } };
}

export const flag: Shape<boolean> = {
  check(value, what) {
    if (typeof value !== 'boolean') throw mustBe(what, 'true or false', value);
    return value;
  },
  schema: { type: 'boolean' },
};

export function text(pattern: RegExp, expected: string): Shape<string> {
  return {
    check(value, what) {
      if (typeof value !== 'string' || !pattern.test(value)) throw mustBe(what, expected, value);
      return value;
    },
    schema: { type: 'string', pattern: pattern.source },
  };
}

/** One of some lower-case words, in any case. */
export function oneOf<const T extends string>(...words: T[]): Shape<T> {
  return {
    check(value, what) {
      const word = typeof value === 'string' ? words.find((known) => known === value.trim().toLowerCase()) : undefined;
      if (word === undefined) throw mustBe(what, `one of ${words.map((known) => `'${known}'`).join(', ')}`, value);
      return word;
    },
    schema: { enum: words },
  };
}

export function number(minimum: number, maximum: number, type: 'number' | 'integer' = 'number'): Shape<number> {
  return {
    check(value, what) {
      const inRange = typeof value === 'number' && value >= minimum && value <= maximum;
      if (inRange && (type === 'number' || Number.isInteger(value))) return value;
      throw mustBe(what, `a ${type === 'integer' ? 'whole ' : ''}number from ${minimum} to ${maximum}`, value);
    },
    schema: { type, minimum, maximum },
  };
}

export function size(minimum: number, maximum: number): Shape<number> {
  return {
    check(value, what) {
      const bytes = parseSize(value, what);
      if (bytes >= minimum && bytes <= maximum) return bytes;
      throw mustBe(what, `from ${formatSize(minimum)} to ${formatSize(maximum)}`, value);
    },
    schema: {
      anyOf: [
        { type: 'integer', minimum, maximum },
        { type: 'string', pattern: '^\\s*[0-9.]+\\s*[A-Za-z]*\\s*$', examples: ['64MiB', '1.5GB'] },
      ],
    },
  };
}

export function list<T>(item: Shape<T>, maxItems: number): Shape<T[]> {
  return {
    check(value, what) {
      if (!Array.isArray(value) || value.length === 0 || value.length > maxItems) {
        throw mustBe(what, `a list of 1 to ${maxItems} items`, value);
      }
      return Array.from(value, (element, index) => item.check(element, `${what}[${index}]`));
    },
    schema: { type: 'array', items: item.schema, minItems: 1, maxItems },
  };
}

/** An object whose keys the user chooses. */
export function dictionary<T>(key: Shape<string>, item: Shape<T>, maxProperties: number): Shape<Record<string, T>> {
  return {
    check(value, what) {
      const given = Object.entries(asRecord(value, what)).filter(([, element]) => element !== undefined);
      if (given.length > maxProperties) throw mustBe(what, `at most ${maxProperties} entries`, given.length);
      const checked = new Map<string, T>();
      for (const [name, element] of given) {
        const normal = key.check(name, `a name in ${what}`);
        if (checked.has(normal)) throw coded('EINVAL', `${what} gives '${normal}' twice`);
        checked.set(normal, item.check(element, `${what}.${name}`));
      }
      return Object.fromEntries(checked);
    },
    schema: { type: 'object', propertyNames: key.schema, additionalProperties: item.schema, maxProperties },
  };
}

type Fields = Record<string, Shape<unknown>>;
type CheckedFields<F extends Fields, R extends keyof F> = { [K in keyof F]?: Checked<F[K]> } & {
  [K in R]: Checked<F[K]>;
};

/** An object with known keys. Those that are absent or `undefined` are left out of the result. */
export function object<F extends Fields, R extends keyof F & string = never>(
  fields: F,
  required: R[] = [],
): Shape<CheckedFields<F, R>> {
  const names = Object.keys(fields);
  return {
    check(value, what) {
      const given = asRecord(value, what);
      checkKeys(given, names, what);
      const checked: Record<string, unknown> = {};
      for (const name of names) {
        if (given[name] !== undefined) checked[name] = fields[name].check(given[name], `${what}.${name}`);
        else if (required.includes(name as R)) throw coded('EINVAL', `${what}.${name} is missing`);
      }
      return checked as CheckedFields<F, R>;
    },
    schema: {
      type: 'object',
      properties: Object.fromEntries(names.map((name) => [name, fields[name].schema])),
      ...(required.length > 0 && { required }),
      additionalProperties: false,
    },
  };
}
