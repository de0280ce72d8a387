/**
 * Tells a store's watchers of changes. Those on this thread are told directly, and those on others by a broadcast, which
 * is sent only while there are any.
 */
import type { BroadcastChannel } from 'node:worker_threads';
import { listen, receive } from '../ipc/broadcast.js';
import type { Control } from '../ipc/control.js';
import type { Change } from './transport.js';

type Listener = (change: Change) => void;

const SUBJECT = 'changes';
const feeds = new Map<string, ChangeFeed>();

/** One for each store on each thread. */
export class ChangeFeed {
  readonly #control: Control;
  readonly #channel: BroadcastChannel;
  #listeners: Listener[] = [];
  #users = 0;

  private constructor(control: Control) {
    this.#control = control;
    control.addFeeds(1);
    this.#channel = listen<Change>(control, SUBJECT, (change) => this.#tell(change));
  }

  /** Follow it with `leave`. */
  static join(control: Control): ChangeFeed {
    const feed = feeds.get(control.topic(SUBJECT)) ?? new ChangeFeed(control);
    feeds.set(control.topic(SUBJECT), feed);
    feed.#users++;
    return feed;
  }

  leave(): void {
    if (--this.#users > 0) return;
    feeds.delete(this.#control.topic(SUBJECT));
    this.#control.addFeeds(-1);
    this.#channel.close();
  }

  /** Listeners run inside an operation, so they may only take note. */
  announce(change: Change): void {
    if (this.#control.watchers > this.#listeners.length) this.#channel.postMessage(change);
    // A change that another thread made before this one must be heard first.
    if (this.#control.feeds > 1) this.#takeBroadcasts();
    this.#tell(change);
  }

  /** Gives the function that ends the watch. */
  watch(listener: Listener): () => void {
    this.#takeBroadcasts();
    const own: Listener = (change) => listener(change);
    this.#listeners = [...this.#listeners, own];
    this.#users++;
    this.#control.addWatchers(1);
    return () => {
      if (!this.#listeners.includes(own)) return;
      this.#control.addWatchers(-1);
      this.#listeners = this.#listeners.filter((other) => other !== own);
      this.leave();
    };
  }

  #takeBroadcasts(): void {
    for (let change = receive<Change>(this.#channel); change; change = receive(this.#channel)) this.#tell(change);
  }

  #tell(change: Change): void {
    const listeners = this.#listeners;
    for (let i = 0; i < listeners.length; i++) listeners[i](change);
  }
}
