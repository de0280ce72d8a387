/** Binds a system's C functions through koffi, each on its first use. */
import '../unbundled.js';
import { createRequire } from 'node:module';
import { constants } from 'node:os';
import { type CodedError, coded, messageOf } from '../errors.js';
import type { Failure } from './system.js';

type Koffi = typeof import('koffi');
export type Call = ((...values: unknown[]) => number) & { async(...values: unknown[]): void };

/** Tools that trace a program's files follow this only if it has a name. */
const requirePackage = createRequire(import.meta.url);

/** koffi works out its binary's path as it runs, so those tools find the binary only because it is named here. */
const BINARIES = [
  () => requirePackage('@koromix/koffi-linux-x64/linux_x64/koffi.node'),
  () => requirePackage('@koromix/koffi-linux-x64/musl_x64/koffi.node'),
  () => requirePackage('@koromix/koffi-linux-arm64/linux_arm64/koffi.node'),
  () => requirePackage('@koromix/koffi-linux-arm64/musl_arm64/koffi.node'),
  () => requirePackage('@koromix/koffi-darwin-x64/darwin_x64/koffi.node'),
  () => requirePackage('@koromix/koffi-darwin-arm64/darwin_arm64/koffi.node'),
  () => requirePackage('@koromix/koffi-win32-x64/win32_x64/koffi.node'),
  () => requirePackage('@koromix/koffi-win32-arm64/win32_arm64/koffi.node'),
];

function loads(binary: () => unknown): boolean {
  try {
    return binary() !== undefined;
  } catch {
    return false;
  }
}

function remedy(): string {
  if (IS_CONFINED) return 'run Node with --allow-addons';
  if (BINARIES.some(loads)) return "if this program is bundled, mark 'bladefs' as external";
  return `install and deploy koffi with its package @koromix/koffi-${process.platform}-${process.arch}`;
}

let koffi: Koffi | undefined;
let loadFailure: { error: unknown } | undefined;

function load(): Koffi | undefined {
  if (koffi !== undefined || loadFailure !== undefined) return koffi;
  try {
    koffi = requirePackage('koffi') as Koffi;
  } catch (error) {
    loadFailure = { error };
  }
  return koffi;
}

/** Gives the functions of a library by name, or undefined for one that cannot be had. `null` is the process itself. */
export function library<Name extends string>(
  file: string | null,
  prototypes: Record<Name, string>,
): (name: Name) => Call | undefined {
  const bound = new Map<Name, Call | undefined>();
  let opened: ReturnType<Koffi['load']> | undefined;
  return (name) => {
    let call = bound.get(name);
    if (call !== undefined || bound.has(name)) return call;
    try {
      opened ??= load()?.load(file);
      call = opened?.func(prototypes[name]) as Call | undefined;
    } catch {
      // This system has no such function.
    }
    bound.set(name, call);
    return call;
  };
}

/** The name of the error of this thread's last call. */
export function lastError(): string {
  const errno = koffi?.errno();
  return Object.entries(constants.errno).find(([, value]) => value === errno)?.[0] ?? `errno ${errno}`;
}

/** Calls a function that gives -1 and sets errno when it fails, until no signal interrupts it. */
export function attempt(call: Call | undefined, ...values: unknown[]): Failure {
  if (call === undefined) return 'ENOSYS';
  while (call(...values) === -1) {
    const failure = lastError();
    if (failure !== 'EINTR') return failure;
  }
  return undefined;
}

/** The error for a call that bladefs cannot do without. `why` is used unless koffi itself is the cause. */
export function nativeError(code: string, what: string, why: string): CodedError {
  if (loadFailure === undefined) return coded(code, `${what}: ${why}`);
  const { error } = loadFailure;
  return coded(code, `${what}: koffi did not load (${messageOf(error)}); ${remedy()}`, error);
}

/** Whether this thread runs under Node's permission model. */
export const IS_CONFINED: boolean = process.permission !== undefined;

/** Where a view's first byte lies in memory. */
export function addressOf(view: Uint8Array): number {
  const loaded = load();
  if (loaded === undefined) throw nativeError('ENOSYS', 'cannot align memory', 'it has no address');
  return Number(loaded.address(view));
}

/** Gives what a C function returns, from a thread of Node's pool. */
export function inBackground(call: Call, ...values: unknown[]): Promise<number> {
  return new Promise((resolve, reject) => {
    call.async(...values, (error: unknown, result: number) => (error ? reject(error) : resolve(result)));
  });
}
