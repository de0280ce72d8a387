/** Serves an open store to other processes until it closes. */
import { createServer } from 'node:net';
import type { Store } from '../../api/store.js';
import { coded } from '../../base/errors.js';
import { listen } from './address.js';
import { ownerCalls } from './owner-calls.js';
import { release } from './packets.js';
import { Relay } from './relay.js';

export async function serve(store: Store): Promise<void> {
  const { session, owner } = store;
  // Readers share the lock, so none of them could tell whether a socket that it finds is dead.
  if (session.readOnly) throw coded('EINVAL', 'a read-only store cannot serve; any number of processes may open it so');
  const setup = { control: owner.control, transport: session.transport, release: release(), calls: ownerCalls(store) };
  const relays = new Set<Relay>();
  const server = createServer((socket) => {
    const relay = new Relay(socket, setup);
    relays.add(relay);
    socket.on('close', () => relays.delete(relay));
  });
  const stopListening = await listen(server, owner.dir);
  // A failed accept, for want of descriptors say, concerns that one client.
  server.on('error', () => undefined);
  owner.onReconfigure = () => {
    for (const relay of relays) relay.update();
  };
  session.onClose(() => {
    stopListening();
    return Promise.all([...relays].map((relay) => relay.close()));
  });
}
