const MAX_REMEMBERED = 100_000;
const byParent = new Map<string, Map<string | number, string>>();
let remembered = 0;

/**
 * Joins the dotted names of a state's members. Every commit makes the same names again, and a new string must be
 * hashed before it can be a key, which cost more than copying a small model's arrays.
 */
export function childPath(parent: string, key: string | number): string {
  if (parent === "") return String(key);
  const known = byParent.get(parent)?.get(key);
  if (known !== undefined) return known;
  if (++remembered > MAX_REMEMBERED) {
    byParent.clear();
    remembered = 1;
  }
  const path = `${parent}.${key}`;
  byParent.set(parent, (byParent.get(parent) ?? new Map()).set(key, path));
  return path;
}
