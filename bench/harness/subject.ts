/** The script of a contender's own process: it opens one subject, and takes the steps that its parent names. */

import { childTask } from './child.js';

export type Metrics = Record<string, number>;

/** A contender under one workload. Its steps come in this order; a process that stays cold skips the middle two. */
export interface Subject {
  /** Is timed from the first call. It is also the first part of the warm-up. */
  cold(): Promise<Metrics>;
  warmUp(): Promise<unknown>;
  /** Once for each round. */
  warm(): Promise<Metrics>;
  /** Verifies what was done, and closes. */
  finish(): Promise<unknown>;
}

/** The default export of a workload's module. It gives nothing if this contender lacks the call to measure. */
export type OpenSubject<Task> = (directory: string, task: Task) => Promise<Subject | undefined>;

export interface SubjectTask {
  module: string;
  directory: string;
  task: unknown;
}

export type Answer = { value?: unknown } | { error: unknown };

const { module, directory, task } = childTask<SubjectTask>();
let subject: Subject | undefined;

async function take(step: keyof Subject | 'open'): Promise<unknown> {
  if (step !== 'open') return subject![step]();
  const open: OpenSubject<unknown> = (await import(module)).default;
  subject = await open(directory, task);
  return subject !== undefined;
}

process.on('message', (step: keyof Subject | 'open') =>
  take(step).then(
    (value) => process.send!({ value } satisfies Answer),
    (error) => process.send!({ error } satisfies Answer),
  ),
);
