/** Condenses a result into rows of the docs' one table: a row for each cell, with its cold and warm figures. */

import { type Headline, PHASES, type Result, type Target, VARIANTS } from './result.js';
import { goalText, measuredText, withUnit } from './text-report.js';

export const SUMMARY_HEADINGS = ['cell', 'cold', 'warm', 'target', 'with a class', 'with a watcher', 'outcome'];

const VARIANT_NAMES = { view: 'class', watcher: 'watcher' };

/** A target, or a figure that has none. */
type Entry = Headline & Partial<Target>;

const isTarget = (entry: Entry): entry is Entry & Target => entry.met !== undefined;
const phaseOf = (entry: Partial<Target>) => entry.phase ?? 'warm';
const distinct = (texts: Array<string | undefined>) => [...new Set(texts)].filter((text) => text !== undefined);
const textOf = (entry: Entry) => (isTarget(entry) ? measuredText(entry) : withUnit(entry.value, entry.unit));

/** Parts stand apart by ";", and cold from warm by "/". */
function goalsOf(targets: Target[]): string {
  const ofPhases = PHASES.map((phase) => targets.filter((target) => phaseOf(target) === phase).map(goalText));
  const texts = ofPhases.map((goals) => (distinct(goals).length > 1 ? goals.join('; ') : goals[0]));
  return distinct(texts).join(' / ');
}

/** A row that missed only in part says where. */
function outcomeOf(targets: Target[]): string {
  const missed = targets.filter((target) => !target.met);
  if (targets.length === 0) return '';
  if (missed.length === 0) return 'met';
  if (missed.length === targets.length) return 'missed';
  const places = missed.map((target) =>
    target.variant ? VARIANT_NAMES[target.variant] : (target.part ?? phaseOf(target)),
  );
  return `missed: ${distinct(places).join(', ')}`;
}

function rowOf(label: string, entries: Entry[]): string[] {
  const plain = entries.filter((entry) => !entry.variant);
  const parts = distinct(plain.map((entry) => entry.part));
  const joined = (some: Entry[], separator: string) => some.map(textOf).join(separator);
  return [
    parts.length > 0 ? `${label}: ${parts.join('; ')}` : label,
    ...PHASES.map((phase) =>
      joined(
        plain.filter((entry) => phaseOf(entry) === phase),
        '; ',
      ),
    ),
    goalsOf(plain.filter(isTarget)),
    ...VARIANTS.map((variant) =>
      joined(
        entries.filter((entry) => entry.variant === variant),
        ' / ',
      ),
    ),
    outcomeOf(entries.filter(isTarget)),
  ];
}

/** Each row begins with the benchmark's name. */
export function summaryRows({ name, targets, headlines = [] }: Result): string[][] {
  const entries: Entry[] = [...targets.map((target) => ({ ...target, row: target.row ?? target.name })), ...headlines];
  return distinct(entries.map(({ row }) => row)).map((row) =>
    rowOf(
      `\`${name}\` ${row}`,
      entries.filter((entry) => entry.row === row),
    ),
  );
}
