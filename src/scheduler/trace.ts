/** Records a partition's requests and device calls in a fixed amount of memory, keeping the latest. */

export const TraceKind = { request: 0, missedRequest: 1, read: 2, write: 3, sync: 4 } as const;
export type TraceKind = (typeof TraceKind)[keyof typeof TraceKind];

export interface TraceRecord {
  kind: TraceKind;
  stream: number;
  /** When a request's call began. For a device call, when it reached the gate. */
  queuedMs: number;
  startMs: number;
  endMs: number;
  /** Of a device call. */
  positionBytes: number;
  bytes: number;
  /** Of a reserved stream's request; otherwise 0. */
  deadlineMs: number;
}

const FIELDS = ['kind', 'stream', 'queuedMs', 'startMs', 'endMs', 'positionBytes', 'bytes', 'deadlineMs'] as const;
export const TRACE_RECORD_BYTES = FIELDS.length * 8;

export const MAX_TRACE_RECORDS = 4_000_000;

export class TraceBuffer {
  /** By id. A stream may have closed by the time that the trace is read. */
  readonly streamNames = new Map<number, string>();
  readonly #fields: Float64Array;
  readonly #capacity: number;
  #added = 0;

  constructor(capacity: number) {
    this.#capacity = capacity;
    this.#fields = new Float64Array(capacity * FIELDS.length);
  }

  get length(): number {
    return Math.min(this.#added, this.#capacity);
  }

  /** How many records later ones have overwritten. */
  get dropped(): number {
    return this.#added - this.length;
  }

  add(record: TraceRecord, streamName: string): void {
    this.streamNames.set(record.stream, streamName);
    let at = (this.#added++ % this.#capacity) * FIELDS.length;
    for (const field of FIELDS) this.#fields[at++] = record[field];
  }

  /** Up to `limit` records, from the oldest but `skip`. */
  encode(skip = 0, limit = this.length): Uint8Array {
    const count = Math.max(0, Math.min(limit, this.length - skip));
    const fields = new Float64Array(count * FIELDS.length);
    for (let index = 0; index < count; index++) {
      const at = ((this.dropped + skip + index) % this.#capacity) * FIELDS.length;
      fields.set(this.#fields.subarray(at, at + FIELDS.length), index * FIELDS.length);
    }
    return new Uint8Array(fields.buffer);
  }
}

export function decodeTrace(bytes: Uint8Array): TraceRecord[] {
  const fields = new Float64Array(Uint8Array.from(bytes).buffer);
  const records: TraceRecord[] = [];
  for (let at = 0; at < fields.length; at += FIELDS.length) {
    const [kind, stream, queuedMs, startMs, endMs, positionBytes, size, deadlineMs] = fields.subarray(
      at,
      at + FIELDS.length,
    );
    records.push({ kind: kind as TraceKind, stream, queuedMs, startMs, endMs, positionBytes, bytes: size, deadlineMs });
  }
  return records;
}
