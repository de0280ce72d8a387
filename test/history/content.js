/**
 * Values whose every word says which write it came from and where in that write it stood, and a short text for any mix
 * of them. `#7:0-300` is bytes 0 to 300 of value 7; runs are joined by `+`, and value 0 is a hole.
 */

const ZERO = '0'.charCodeAt(0);
const INDEX_BITS = 18;
const INDEX_MASK = 2 ** INDEX_BITS - 1;
/** Stands in the model for any value that no call ever read. */
export const UNSEEN = 2 ** (32 - INDEX_BITS) - 1;

/** The number of the value that a call writes. Sizes are multiples of 4, up to 1 MiB. */
export const valueNumber = (serial) => 1 + (serial % (UNSEEN - 1));

export function bytesOf(number, size) {
  const bytes = Buffer.allocUnsafe(size);
  const words = new Int32Array(bytes.buffer, bytes.byteOffset, size / 4);
  for (let index = 0; index < words.length; index++) words[index] = (number << INDEX_BITS) | index;
  return bytes;
}

export const textOf = (number, to, from = 0) => (to === from ? '' : `#${number}:${from}-${to}`);

export function describeBytes(bytes) {
  if (bytes.length % 4 !== 0) return `${bytes.length} stray bytes`;
  const aligned = bytes.byteOffset % 4 === 0 ? bytes : new Uint8Array(bytes);
  const words = new Int32Array(aligned.buffer, aligned.byteOffset, bytes.length / 4);
  let text = '';
  for (let start = 0, end = 1; start < words.length; start = end++) {
    const first = words[start];
    const stride = first === 0 ? 0 : 1;
    while (end < words.length && words[end] === first + stride * (end - start)) end++;
    const from = 4 * (first & INDEX_MASK);
    text += `${start === 0 ? '' : '+'}${textOf(first >>> INDEX_BITS, from + 4 * (end - start), from)}`;
  }
  return text;
}

function runsOf(text) {
  const runs = [];
  if (text[0] !== '#') return runs;
  for (let at = 0, field = 0; at < text.length; at++) {
    const digit = text.charCodeAt(at) - ZERO;
    if (text[at] === '#') {
      runs.push([0, 0, 0]);
      field = 0;
    } else if (digit < 0 || digit > 9) field++;
    else runs[runs.length - 1][field] = 10 * runs[runs.length - 1][field] + digit;
  }
  return runs;
}

/** Neighbours that `describeBytes` could not tell apart become one run. */
function join(runs) {
  const joined = [];
  for (const [number, from, to] of runs) {
    const last = joined.at(-1);
    const isFeatureless = number === 0 || number === UNSEEN;
    if (last?.[0] === number && (isFeatureless || last[2] === from)) last[2] += to - from;
    else if (to > from) joined.push(isFeatureless ? [number, 0, to - from] : [number, from, to]);
  }
  return joined.map(([number, from, to]) => textOf(number, to, from)).join('+');
}

function cut(runs, start, end) {
  let at = 0;
  return runs.flatMap(([number, from, to]) => {
    const run = [number, from + Math.max(0, start - at), Math.min(to, from + end - at)];
    at += to - from;
    return run[2] > run[1] ? [run] : [];
  });
}

export const sizeOf = (text) => runsOf(text).reduce((size, [, from, to]) => size + to - from, 0);

export const slice = (text, start, end) => join(cut(runsOf(text), start, end));

export function append(text, added) {
  if (text === '' || added === '') return text + added;
  const mayMerge = added.startsWith(`#${UNSEEN}:`) || !added.includes(':0-');
  return mayMerge ? join([...runsOf(text), ...runsOf(added)]) : `${text}+${added}`;
}

/** Notes where in its file each value that the text shows would have begun. */
export function noteOffsets(offsets, text, start) {
  let at = start;
  for (const [number, from, to] of runsOf(text)) {
    offsets.set(number, at - from);
    at += to - from;
  }
}

export function overwrite(text, position, written) {
  const runs = runsOf(text);
  const hole = [0, 0, Math.max(0, position - sizeOf(text))];
  const rest = cut(runs, position + sizeOf(written), Number.POSITIVE_INFINITY);
  return join([...cut(runs, 0, position), hole, ...runsOf(written), ...rest]);
}
