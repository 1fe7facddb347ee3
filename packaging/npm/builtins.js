// The standard methods that the portable entries use and that Node before 24 lacks.
// One that the runtime has is left alone.
function provide(target, methods) {
  for (const [name, value] of Object.entries(methods)) {
    if (name in target) continue;
    Object.defineProperty(target, name, { value, writable: true, configurable: true });
  }
}

provide(Promise, {
  withResolvers() {
    const settlers = {};
    const promise = new this((resolve, reject) => Object.assign(settlers, { resolve, reject }));
    return { promise, ...settlers };
  },
  try(work, ...args) {
    return new this((resolve) => resolve(work(...args)));
  },
});

provide(Object.getPrototypeOf(Object.getPrototypeOf([].values())), {
  *filter(keep) {
    let index = 0;
    for (const value of this) if (keep(value, index++)) yield value;
  },
  *map(convert) {
    let index = 0;
    for (const value of this) yield convert(value, index++);
  },
  toArray() {
    return [...this];
  },
});

provide(Set.prototype, {
  isSubsetOf(other) {
    return [...this].every((value) => other.has(value));
  },
});

provide(URL, {
  parse(url, base) {
    return URL.canParse(url, base) ? new URL(url, base) : null;
  },
});
