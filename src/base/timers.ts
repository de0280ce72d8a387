/**
 * The store's own timers and date. Test runners replace the globals of these names with fakes that never fire, so no
 * other source file uses those: the linter sees to that.
 */
export { performance } from 'node:perf_hooks';
export { clearInterval, clearTimeout, setImmediate, setInterval, setTimeout } from 'node:timers';

/** Whole milliseconds since 1970. */
export const dateMs: () => number = Date.now;
