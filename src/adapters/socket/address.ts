/** Where a served store listens: a socket in a private folder inside the store's own. */

import { once } from 'node:events';
import { existsSync, mkdirSync, rmdirSync } from 'node:fs';
import { createConnection, type Server, type Socket } from 'node:net';
import { join } from 'node:path';
import { coded, codeOf, messageOf } from '../../base/errors.js';
import { type Address, claimAddress, findAddress } from '../../base/platform/sockets.js';

const FOLDER_NAME = 'serve';

/** Starts listening, and gives the function that stops it. The caller holds the store's lock, so any old socket is dead. */
export async function listen(server: Server, dir: string): Promise<() => void> {
  let address: ReturnType<typeof claimAddress> | undefined;
  const stop = () => {
    server.close();
    address?.release();
    address = undefined;
    try {
      rmdirSync(join(dir, FOLDER_NAME));
    } catch {
      // The store has moved, or someone keeps a file there.
    }
  };
  try {
    mkdirSync(join(dir, FOLDER_NAME), { recursive: true, mode: 0o700 });
    address = claimAddress(join(dir, FOLDER_NAME));
    // Without `exclusive`, a cluster worker would have its primary do the listening.
    await once(server.listen({ path: address.path, exclusive: true }), 'listening');
    address.publish();
    return stop;
  } catch (error) {
    stop();
    const message = `cannot serve ${dir} on ${join(FOLDER_NAME, 'socket')}: ${messageOf(error)}`;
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
  let address: Address | undefined;
  try {
    address = findAddress(join(dir, FOLDER_NAME));
    return connect(address.path);
  } catch (error) {
    throw unreachable(dir, error);
  } finally {
    address?.release();
  }
}

export async function dial(dir: string): Promise<Socket> {
  const socket = reach(dir, (address) => createConnection(address));
  await once(socket, 'connect').catch((error) => Promise.reject(unreachable(dir, error)));
  return socket;
}
