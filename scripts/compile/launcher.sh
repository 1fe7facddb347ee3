#!/bin/sh
# Gumdrop, self-extracting. After this script come its code and the Deno that runs it, both gzipped.
# Once they are unpacked, starting takes nothing but the shell.

# Succeeds if $1 is a whole copy that this user unpacked.
is_ours() {
  [ -d "$1" ] && [ ! -L "$1" ] && [ -O "$1" ] && [ -x "$1/deno" ] || return 1
  for gumdrop_file in deno @FILES@; do
    [ -O "$1/$gumdrop_file" ] || return 1
  done
}

# Fills a private draft, which Deno then renames to $1: no one sees half a copy.
unpack() (
  PATH=${PATH:+$PATH:}/usr/bin:/bin
  umask 077
  draft=$1.$$
  mkdir "$draft" || exit 1
  trap 'rm -rf "$draft"' EXIT
  trap 'exit 1' HUP INT TERM
  tail -c +@DENO_START@ <"$0" | gzip -dc >"$draft/deno" && chmod 700 "$draft/deno" &&
    DENO_DIR=$draft/cache "$draft/deno" eval --no-config --no-lock '
      const [archive, draft, home] = Deno.args;
      const packed = Deno.readFileSync(archive).subarray(@CODE_START@, @CODE_END@);
      const json = new Response(packed).body.pipeThrough(new DecompressionStream("gzip"));
      for (const [name, text] of await new Response(json).json()) {
        Deno.mkdirSync(`${draft}/${name}`.replace(/[^/]*$/, ""), { recursive: true });
        Deno.writeTextFileSync(`${draft}/${name}`, text);
        Deno.openSync(`${draft}/${name}`).syncSync();
      }
      Deno.openSync(`${draft}/deno`).syncSync();
      // If another start came first, its copy will do.
      await Deno.rename(draft, home).catch(() => {});
    ' "$0" "$draft" "$1"
)

# Sets gumdrop_home to a copy under $1. A name that another user holds is passed over, as is a
# copy that has lost files.
settle_in() {
  case $1 in /*) ;; *) set -- "$PWD/$1" ;; esac
  for gumdrop_slot in 0 1 2 3 4 5 6 7 8 9; do
    gumdrop_home=$1/gumdrop-@HASH@-$gumdrop_slot
    if [ ! -e "$gumdrop_home" ] && [ ! -L "$gumdrop_home" ]; then
      [ -w "$1" ] && unpack "$gumdrop_home" || return 1
    fi
    is_ours "$gumdrop_home" && return 0
  done
  return 1
}

# In a shared folder, only the sticky bit keeps others from swapping our copy for theirs.
try_default() {
  { [ -O "$1" ] || [ -k "$1" ]; } && settle_in "$1"
}

make_private() (
  PATH=${PATH:+$PATH:}/usr/bin:/bin
  umask 077
  mkdir -p -- "$1" 2>&-
)

settle() {
  if [ -n "$GUMDROP_CACHE_DIR" ]; then
    { [ -d "$GUMDROP_CACHE_DIR" ] || make_private "$GUMDROP_CACHE_DIR"; } &&
      settle_in "$GUMDROP_CACHE_DIR"
  else
    try_default "${XDG_CACHE_HOME:-${HOME:+$HOME/.cache}}" || try_default /var/tmp ||
      try_default "${TMPDIR:-/tmp}"
  fi
}

export DENO_NO_UPDATE_CHECK=1 DENO_NO_PACKAGE_JSON=1
if ! settle; then
  echo "gumdrop: cannot unpack: set GUMDROP_CACHE_DIR to a writable folder where programs may run" >&2
  exit 1
fi
export DENO_DIR="$gumdrop_home/cache"
exec "$gumdrop_home/deno" run --no-config --no-lock --no-npm --no-remote @FLAGS@ \
  "$gumdrop_home/main.js" "$@"
