/** Reduces repeated measurements to a median and a spread. */

export interface Figure {
  median: number;
  min: number;
  max: number;
  /** In the order of the rounds. */
  samples: number[];
}

/** The value below which `fraction` of `values` lie, interpolating between neighbours. */
export function percentile(values: ArrayLike<number>, fraction: number): number {
  const sorted = Float64Array.from(values).sort();
  const rank = (sorted.length - 1) * fraction;
  const below = sorted[Math.floor(rank)];
  return below + (sorted[Math.ceil(rank)] - below) * (rank % 1);
}

export function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

export function figureOf(samples: number[]): Figure {
  return { median: percentile(samples, 0.5), min: Math.min(...samples), max: Math.max(...samples), samples };
}

/** Half the range, as a share of the median. */
export function spreadOf({ median, min, max }: Figure): number {
  return median === 0 ? 0 : (max - min) / 2 / Math.abs(median);
}

/** The contender with the highest median. */
export function bestOf(figures: Record<string, Figure>): { name: string; figure: Figure } {
  const [name, figure] = Object.entries(figures).reduce((best, next) =>
    next[1].median > best[1].median ? next : best,
  );
  return { name, figure };
}
