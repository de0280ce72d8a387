/**
 * The model's memory: named tables of strings and numbers. A search changes it in place and takes changes back, so it
 * keeps a log of them, and a hash of its content by which a state that was tried before is known.
 */

function mix(word) {
  const once = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 13), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

export class State {
  #tables = new Map();
  #numbers = new Map();
  #cells = 0;
  #log = [];
  #low = 0;
  #high = 0;
  /** What `either` answers in the present attempt at a step, and how many answers it has given. */
  #answers = [];
  #asked = 0;

  /** From what `entries` gave. */
  constructor(entries = []) {
    for (const [table, key, value] of entries) this.set(table, key, value);
    this.#log.length = 0;
  }

  get(table, key) {
    return this.#tables.get(table)?.get(key)?.value;
  }

  /** `undefined` removes the key. */
  set(table, key, value) {
    if (!this.#tables.has(table)) this.#tables.set(table, new Map());
    const cells = this.#tables.get(table);
    let cell = cells.get(key);
    if (cell === undefined) {
      cell = { value: undefined, salt: mix(++this.#cells), low: 0, high: 0 };
      cells.set(key, cell);
    }
    if (cell.value === value) return;
    this.#log.push(cell, cell.value);
    this.#store(cell, value);
  }

  keysWith(table, value) {
    const keys = [];
    for (const [key, cell] of this.#tables.get(table) ?? []) if (cell.value === value) keys.push(key);
    return keys;
  }

  /** For a step that may go two ways. The search tries both. */
  either() {
    if (this.#asked === this.#answers.length) this.#answers.push(true);
    return this.#answers[this.#asked++];
  }

  /** Runs a step with these answers to `either`, and adds `true` to them for each further one that it asks for. */
  attempt(apply, answers) {
    this.#answers = answers;
    this.#asked = 0;
    return apply(this);
  }

  /** A point in the log, for `undo`. */
  get mark() {
    return this.#log.length;
  }

  undo(mark) {
    while (this.#log.length > mark) {
      const value = this.#log.pop();
      this.#store(this.#log.pop(), value);
    }
  }

  /** 53 bits. Two states that share them can only make a search miss an order, never accept a wrong one. */
  get hash() {
    return (this.#high >>> 11) * 2 ** 32 + (this.#low >>> 0);
  }

  entries() {
    const entries = [];
    for (const [table, cells] of this.#tables) {
      for (const [key, { value }] of cells) if (value !== undefined) entries.push([table, key, value]);
    }
    return entries;
  }

  #store(cell, value) {
    this.#low ^= cell.low;
    this.#high ^= cell.high;
    cell.value = value;
    cell.low = cell.high = 0;
    if (value === undefined) return;
    let number = this.#numbers.get(value);
    if (number === undefined) {
      number = this.#numbers.size + 1;
      this.#numbers.set(value, number);
    }
    cell.low = mix(cell.salt ^ mix(number));
    cell.high = mix(mix(cell.salt + 1) + number);
    this.#low ^= cell.low;
    this.#high ^= cell.high;
  }
}
