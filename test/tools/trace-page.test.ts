import { describe, expect, it } from 'vitest';
import { checkTrace, summariseTrace, tracePage } from '#dist/tools/trace-page.js';

const request = { kind: 'request', partition: 'p0', stream: 'video', queuedMs: 0, startMs: 2, endMs: 3, bytes: 100 };
const traceOf = (...events) => ({ durationMs: 20, dropped: 0, events });

describe('the trace page', () => {
  it('sums up queue time, service time and misses by stream', () => {
    const late = { ...request, startMs: 6, endMs: 9, deadlineMs: 5, missed: true };
    const trace = traceOf(request, late, { ...request, kind: 'read', offset: 4096 });
    expect(summariseTrace(trace)).toEqual([
      {
        stream: 'video',
        requests: 2,
        bytes: 200,
        queue: { meanMs: 4, p99Ms: 6 },
        service: { meanMs: 2, p99Ms: 3 },
        deadlineMisses: 1,
      },
    ]);
    const page = tracePage(trace);
    expect(page).toContain('Reads and writes on partition p0');
    expect(page).toMatch(/>0\.0 ms<.*>5\.0 ms<.*>4\.0 ms</);
  });

  it('shows names as text', () => {
    const name = '<script>alert(1)</script>';
    const page = tracePage(traceOf({ ...request, stream: name, partition: name, missed: true, offset: 0 }), name);
    expect(page).not.toContain('<script');
    expect(page).toContain('&lt;script&gt;');
  });

  it('draws an empty trace', () => {
    expect(tracePage(traceOf())).not.toMatch(/NaN|undefined/);
  });

  it('refuses a file that is not a trace', () => {
    for (const value of [null, [], {}, traceOf(null), traceOf({ ...request, endMs: 'late' })]) {
      expect(() => checkTrace(value, 'x.json')).toThrow(/x\.json is not an I\/O trace/);
    }
  });
});
