/** An I/O trace as `store.trace` gives it and `bladefs trace` reads it. It is plain data, and survives JSON. */

/** Times are milliseconds from the start of the trace. */
export interface IoEvent {
  /** A client's request, or a call to the device. */
  kind: 'request' | 'read' | 'write' | 'sync';
  partition: string;
  stream: string;
  /** When the call that a request belongs to began, or when a device call reached the disk gate. */
  queuedMs: number;
  startMs: number;
  /** For a request, when it was answered: after the commit, if it needed one. */
  endMs: number;
  bytes: number;
  /** Where on the partition's device a read or write went. */
  offset?: number;
  /** Of a reserved stream's request. */
  deadlineMs?: number;
  /** Marks the first late request of a call. */
  missed?: boolean;
}

export interface IoTrace {
  durationMs: number;
  /** How many of the earliest events did not fit. */
  dropped: number;
  /** In order of their start. */
  events: IoEvent[];
}

/** What one partition says of its recording when it stops. */
export interface TraceSummary {
  endMs: number;
  dropped: number;
  length: number;
  streamNames: [number, string][];
}
