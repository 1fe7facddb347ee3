/** Throws unless each is a whole number of 0 or more: a NaN would turn its limit off in silence. */
export function checkAmounts(amounts: Readonly<Record<string, number>>): void {
  for (const [name, amount] of Object.entries(amounts)) {
    if (Number.isSafeInteger(amount) && amount >= 0) continue;
    throw new RangeError(`${name} must be a whole number of 0 or more, not ${amount}`);
  }
}
