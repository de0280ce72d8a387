/**
 * The core: the block cache, the B+tree and plain puts, in AssemblyScript, compiled to WebAssembly over an arena.
 *
 * It runs at full speed from its first call, where the same code in JavaScript is several times slower until V8 has spent
 * a second or two of processor time on compiling it. cache/core.ts loads it, and has the types of these exports.
 */
export {
  beginChange,
  claim,
  drop,
  emptyCache,
  endChange,
  isDirty,
  markClean,
  markDirty,
  pin,
  publish,
  rename,
  rewrite,
  setCacheUser,
  unpinAll,
} from './cache';
export { findValue } from './keys';
export { attach } from './memory';
export { makePuts, setOwner } from './puts';
export { slotOf, touch, touchRun } from './slots';
export { descend, find, indexInLeaf } from './tree-reads';
export { freezeTree, openTree, place, remove, seal } from './tree-writes';
