/** What a run of a benchmark leaves behind: the shape of its JSON file. */

import type { Figure } from './figures.js';

/** A figure or a number is shown in its unit and charted. A string is shown as it is. */
export type Value = Figure | number | string;

export interface TableSpec {
  title: string;
  /** The heading of the column of row labels. */
  rowHeading?: string;
  /** Of every value, unless its row or column says otherwise. */
  unit: string;
  /** Columns in another unit, such as a ratio (`'×'`). Charts leave them out. */
  columnUnits?: Record<string, string>;
  note?: string;
  /** Bars unless told. With `'lines'` the row labels must start with a number, which is the x value. */
  chart?: 'bars' | 'lines' | 'none';
}

export interface Row {
  label: string;
  values: Record<string, Value>;
  unit?: string;
}

export interface Table extends TableSpec {
  rows: Row[];
}

export const PHASES = ['cold', 'warm'] as const;

/** Cold is a new process and a new store, from the first call. Warm follows a warm-up that is the same for all. */
export type Phase = (typeof PHASES)[number];

/** The ways to use bladefs that must cost next to nothing: through a view with a class, and with a watcher open. */
export const VARIANTS = ['view', 'watcher'] as const;

export type Variant = (typeof VARIANTS)[number];

export interface TargetSpec {
  name: string;
  /** Its row in the docs' table, which targets may share. Default: its name. */
  row?: string;
  /** What tells it from the others of its row and phase. */
  part?: string;
  /** Default: warm. */
  phase?: Phase;
  /** Set where the value is a variant's share of plain bladefs. */
  variant?: Variant;
  value: number;
  unit: string;
  atLeast?: number;
  atMost?: number;
}

export interface Target extends TargetSpec {
  met: boolean;
}

/** A figure for the docs' table that has no target. */
export interface Headline {
  row: string;
  part?: string;
  value: number;
  unit: string;
}

/** Bars of ratios, which the docs show above their table. */
export interface Chart {
  title: string;
  /** What 1× stands for. */
  baseline: string;
  groups: Array<{ label: string; bars: Array<{ series: string; value: number; goal?: number }> }>;
}

export interface Machine {
  cpu: string;
  cores: number;
  memoryBytes: number;
  system: string;
  node: string;
  fileSystem: string;
}

export interface Result {
  name: string;
  title: string;
  summary: string;
  command: string;
  date: string;
  seconds: number;
  rounds: number;
  machine: Machine;
  scenario: unknown;
  tables: Table[];
  targets: Target[];
  headlines?: Headline[];
  chart?: Chart;
  /** The cells that could not be measured, each with its cause. */
  failures: string[];
}
