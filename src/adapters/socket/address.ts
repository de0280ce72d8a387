/** Where a served store listens: a socket in a private folder inside the store's own. */

import { once } from 'node:events';
import {
  chmodSync,
  closeSync,
  constants,
  existsSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  lstatSync,
  mkdirSync,
  openSync,
  rmdirSync,
  rmSync,
} from 'node:fs';
import { createConnection, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { coded, codeOf, messageOf } from '../../base/errors.js';

/** The folder shuts others out from the start; a socket's own mode can be set only after it is listening. */
const FOLDER_NAME = 'serve';
const SOCKET_NAME = 'socket';
/** The least that any Unix allows. Node cuts a longer path without a word. */
const MAX_ADDRESS_BYTES = 103;

/** Opens the private folder. Named through its descriptor, the socket has a short path wherever the store is. */
function openFolder(dir: string): { fd: number; address: string } {
  const folder = join(dir, FOLDER_NAME);
  const fd = openSync(folder, constants.O_RDONLY | constants.O_DIRECTORY | constants.O_NOFOLLOW);
  const alias = `/proc/self/fd/${fd}`;
  const address = join(existsSync(alias) ? alias : folder, SOCKET_NAME);
  if (Buffer.byteLength(address) <= MAX_ADDRESS_BYTES) return { fd, address };
  closeSync(fd);
  throw coded('ENAMETOOLONG', `without /proc, a socket's path may have at most ${MAX_ADDRESS_BYTES} bytes`);
}

/** Starts listening, and gives the function that stops it. The caller holds the store's lock, so any old socket is dead. */
export async function listen(server: Server, dir: string): Promise<() => void> {
  let opened: ReturnType<typeof openFolder> | undefined;
  const stop = () => {
    server.close();
    if (opened) closeSync(opened.fd);
    opened = undefined;
    try {
      rmdirSync(join(dir, FOLDER_NAME));
    } catch {
      // The store has moved, or someone keeps a file there.
    }
  };
  try {
    mkdirSync(join(dir, FOLDER_NAME), { recursive: true, mode: 0o700 });
    opened = openFolder(dir);
    const { fd, address } = opened;
    if (fstatSync(fd).uid !== process.geteuid!()) fchownSync(fd, process.geteuid!(), -1);
    fchmodSync(fd, 0o700);
    if (lstatSync(address, { throwIfNoEntry: false })?.isSocket()) rmSync(address);
    // Without `exclusive`, a cluster worker would have its primary do the listening.
    await once(server.listen({ path: address, exclusive: true }), 'listening');
    chmodSync(address, 0o600);
    return stop;
  } catch (error) {
    stop();
    const message = `cannot serve ${dir} on ${join(FOLDER_NAME, SOCKET_NAME)}: ${messageOf(error)}`;
    throw coded(codeOf(error) ?? 'EIO', message, error);
  }
}

function unreachable(dir: string, error: unknown): Error {
  const code = codeOf(error) ?? 'EIO';
  if (!existsSync(dir)) return coded('ENOENT', `cannot connect to ${dir}: there is no such folder`, error);
  if (['ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'EAGAIN'].includes(code)) {
    const remedy = 'its owner must open it with { serve: true } or { shared: true }, or run "bladefs serve"';
    return coded('ECONNREFUSED', `nobody serves ${dir}: ${remedy}`, error);
  }
  const why = code === 'EACCES' ? 'only the user who serves it may' : messageOf(error);
  return coded(code, `cannot connect to ${dir}: ${why}`, error);
}

/** The address is valid only until `connect` returns. */
export function reach<T>(dir: string, connect: (address: string) => T): T {
  let fd: number | undefined;
  try {
    const opened = openFolder(dir);
    fd = opened.fd;
    return connect(opened.address);
  } catch (error) {
    throw unreachable(dir, error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

export async function dial(dir: string): Promise<Socket> {
  const socket = reach(dir, (address) => createConnection(address));
  await once(socket, 'connect').catch((error) => Promise.reject(unreachable(dir, error)));
  return socket;
}
