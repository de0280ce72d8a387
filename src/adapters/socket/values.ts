/** Errors and changes as they cross the socket. */
import { deserialize, serialize } from 'node:v8';
import { codeOf, messageOf } from '../../base/errors.js';
import type { Change } from '../../runtime/client/transport.js';

type ChangeFields = Omit<Change, 'type'> & { renamed: boolean };

export const packChange = ({ type, ...fields }: Change): ChangeFields => ({ ...fields, renamed: type === 'rename' });

export function unpackChange({ renamed, directories, names, ino }: ChangeFields): Change {
  return { type: renamed ? 'rename' : 'change', directories, names, ino };
}

/** Serialising an error itself would lose its code and its other fields. */
export function packError(error: unknown): Buffer {
  const fields = Object.entries(error instanceof Error ? error : {}).filter(([, field]) => Object(field) !== field);
  return serialize({ ...Object.fromEntries(fields), code: codeOf(error) ?? 'EINTERNAL', message: messageOf(error) });
}

export function unpackError(bytes: Uint8Array): Error {
  const { message, ...fields } = deserialize(bytes);
  return Object.assign(new Error(message), fields);
}
