/** Messages between the threads of one store, for what is too rare to need a ring. */
import { BroadcastChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import type { Control } from './control.js';

export function broadcast(control: Control, subject: string, message: unknown): void {
  const channel = new BroadcastChannel(control.topic(subject));
  channel.postMessage(message);
  channel.close();
}

/** The channel does not keep the event loop alive. */
export function listen<T>(control: Control, subject: string, listener: (message: T) => void): BroadcastChannel {
  const channel = new BroadcastChannel(control.topic(subject));
  channel.onmessage = (event) => listener((event as { data: T }).data);
  channel.unref();
  return channel;
}

/** The next message that the event loop has not yet delivered. */
export function receive<T>(from: BroadcastChannel): T | undefined {
  return receiveMessageOnPort(from as unknown as MessagePort)?.message;
}
