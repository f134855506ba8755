const NAMES_LISTED = 8;

export function countOf(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

/** Names for a message, cut short if there are many. */
export function listOf(names: readonly (string | number)[], beforeLast = ", "): string {
  const rest = names.length - NAMES_LISTED;
  if (rest > 0) return `${names.slice(0, NAMES_LISTED).join(", ")} and ${rest} more`;
  return names.length > 1 ? names.slice(0, -1).join(", ") + beforeLast + names.at(-1) : names.join("");
}

/** `; did you mean X?` for the known word nearest to a mistyped one, or nothing if none is near. */
export function didYouMean(word: string, known: readonly string[], prefix = ""): string {
  const typed = word.slice(0, 64).toLowerCase();
  const [nearest] = known
    .map((candidate) => ({ candidate, distance: editDistance(typed, candidate.toLowerCase()) }))
    .sort((a, b) => a.distance - b.distance);
  const isNear = nearest !== undefined && nearest.distance <= Math.max(2, typed.length / 3);
  const guess = isNear ? nearest.candidate : known.find((name) => typed.length > 3 && name.includes(typed.slice(0, 5)));
  return guess === undefined ? "" : `; did you mean ${prefix}${guess}?`;
}

function editDistance(from: string, to: string): number {
  let above = Array.from({ length: to.length + 1 }, (_, column) => column);
  for (let row = 1; row <= from.length; row++) {
    const current = [row];
    for (let column = 1; column <= to.length; column++) {
      const replace = above[column - 1]! + (from[row - 1] === to[column - 1] ? 0 : 1);
      current.push(Math.min(replace, above[column]! + 1, current[column - 1]! + 1));
    }
    above = current;
  }
  return above[to.length]!;
}
