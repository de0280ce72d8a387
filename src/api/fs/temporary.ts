/** `mkdtempDisposable`: a temporary directory that `using` removes. */

import { encodeName, optionsArgument, pathArgument } from './arguments.js';
import { type Call, type Context, mapped } from './context.js';
import { mkdtemp, rm } from './path-calls.js';

const WHOLE_TREE = { recursive: true, force: true };

/** Gives the path as the caller wants it, and as bytes, since not every encoding can be read back. */
const make: Call<{ path: string | Buffer; bytes: unknown }> = (context, prefix, options) => {
  const { encoding } = optionsArgument(options);
  return mapped(mkdtemp(context, prefix, 'buffer'), (bytes) => ({
    path: encodeName(pathArgument(bytes), encoding),
    bytes,
  }));
};

export async function mkdtempDisposable(context: Context, prefix: unknown, options: unknown): Promise<object> {
  const { path, bytes } = await context.promise(make, [prefix, options]);
  const remove = () => context.promise(rm, [bytes, WHOLE_TREE]);
  return { path, remove, [Symbol.asyncDispose]: remove };
}

export function mkdtempDisposableSync(context: Context, prefix: unknown, options: unknown): object {
  const { path, bytes } = context.callSync(make, [prefix, options]);
  const remove = () => context.callSync(rm, [bytes, WHOLE_TREE]);
  return { path, remove, [Symbol.dispose]: remove };
}
