/** Messages between the threads of one store, for what is too rare to need a ring. */
import { BroadcastChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { eventLoop } from '../../base/exit.js';
import { setImmediate } from '../../base/timers.js';
import type { Control } from './control.js';

export function broadcast(control: Control, subject: string, message: unknown): void {
  const channel = new BroadcastChannel(control.topic(subject));
  channel.postMessage(message);
  close(channel);
}

/** Closing takes a turn of the event loop, which must not be brought back to life for that alone. */
export function close(channel: BroadcastChannel): void {
  if (!eventLoop.hasRunOut) channel.close();
  else {
    channel.unref();
    setImmediate(() => channel.close()).unref();
  }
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
