/**
 * Encodes the operations of a batch that no hook or listener is to see.
 *
 * abstract-level copies each operation with a spread and then adds to the copy, for their sake. That takes longer than
 * storing the entry does.
 */
import type { Data } from './keys.js';

interface Encoding {
  format: string;
  encode(data: unknown): Data;
}

/** A database, or a sublevel of the root database `db`. */
export interface Target {
  db?: unknown;
  keyEncoding(name: unknown): Encoding;
  valueEncoding(name: unknown): Encoding;
  prefixKey(key: Data, format: string, local: boolean): Data;
}

export interface Settings {
  keyEncoding?: unknown;
  valueEncoding?: unknown;
  sublevel?: Target | null;
}

export interface Operation extends Settings {
  type: string;
  key: unknown;
  value?: unknown;
}

export interface Encoded {
  type: string;
  key: Data;
  value: Data | undefined;
}

const settingOf = <Name extends keyof Settings>(name: Name, operation: Operation, options: Settings): Settings[Name] =>
  name in operation ? operation[name] : options[name];

/** Whether an operation is valid and within `root`. abstract-level deals with the rest. */
export function isPlain(root: Target, operation: Operation, options: Settings): boolean {
  if (typeof operation !== 'object' || operation?.key == null) return false;
  if (operation.type === 'put' ? operation.value == null : operation.type !== 'del') return false;
  const sublevel = settingOf('sublevel', operation, options);
  return sublevel == null || sublevel.db === root;
}

export function encoded(root: Target, operation: Operation, options: Settings): Encoded {
  const { type, key, value } = operation;
  const target = settingOf('sublevel', operation, options) ?? root;
  const keys = target.keyEncoding(settingOf('keyEncoding', operation, options));
  return {
    type,
    key: target.prefixKey(keys.encode(key), keys.format, false),
    value:
      type === 'put' ? target.valueEncoding(settingOf('valueEncoding', operation, options)).encode(value) : undefined,
  };
}
