export function isGlob(name: string): boolean {
  return /[*?]/.test(name);
}

/**
 * A test for names, where `*` is any run of characters and `?` is one. Only the last `*` is ever
 * retried, so no pattern takes the exponential time that a regular expression could.
 */
export function globMatcher(glob: string): (name: string) => boolean {
  const pattern = [...glob.replace(/\*+/g, "*")];
  return (text) => {
    const name = [...text];
    let [inPattern, inName, afterStar, retryFrom] = [0, 0, -1, 0];
    while (inName < name.length) {
      const wanted = pattern[inPattern];
      if (wanted === "*") {
        afterStar = ++inPattern;
        retryFrom = inName;
      } else if (wanted === "?" || wanted === name[inName]) {
        inPattern++;
        inName++;
      } else if (afterStar >= 0) {
        inPattern = afterStar;
        inName = ++retryFrom;
      } else return false;
    }
    if (pattern[inPattern] === "*") inPattern++;
    return inPattern === pattern.length;
  };
}
