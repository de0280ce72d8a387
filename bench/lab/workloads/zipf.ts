/** Draws ranks by Zipf's law, by the method of Gray and others (1994), which YCSB uses too. */

/** Gives a function that draws a rank below `count`, 0 most often. `count` may grow from draw to draw. */
export function zipfRanks(skew: number, random: () => number): (count: number) => number {
  const firstTwo = 1 + 0.5 ** skew;
  let [counted, zeta, eta] = [0, 0, 0];
  return (count) => {
    if (count > counted) {
      while (counted < count) zeta += 1 / (++counted) ** skew;
      eta = (1 - (2 / count) ** (1 - skew)) / (1 - firstTwo / zeta);
    }
    const draw = random();
    if (draw * zeta < 1) return 0;
    if (draw * zeta < firstTwo) return 1;
    return Math.min(count - 1, Math.floor(count * (eta * draw - eta + 1) ** (1 / (1 - skew))));
  };
}
