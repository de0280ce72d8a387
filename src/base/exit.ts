/**
 * Whether this thread's event loop has run out of work. Anything that a `beforeExit` listener leaves on the loop makes
 * Node fire that event again, so a call that is over when it returns must then leave nothing there.
 */
import { setImmediate } from './timers.js';

export const eventLoop = { hasRunOut: false };

process.prependListener('beforeExit', () => {
  eventLoop.hasRunOut = true;
  // This runs only if somebody gives the loop more to do.
  setImmediate(() => {
    eventLoop.hasRunOut = false;
  }).unref();
});
