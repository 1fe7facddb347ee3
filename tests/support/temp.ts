/** A scratch folder, for `await using`. */
export async function tempDir() {
  const path = await Deno.realPath(await Deno.makeTempDir({ prefix: "gumdrop-test-" }));
  return {
    path,
    /** Writes a file, making its folders, and returns its path. */
    async write(name: string, content: string | Uint8Array) {
      const file = `${path}/${name}`;
      await Deno.mkdir(file.slice(0, file.lastIndexOf("/")), { recursive: true });
      const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
      await Deno.writeFile(file, bytes);
      return file;
    },
    [Symbol.asyncDispose]: () => Deno.remove(path, { recursive: true }),
  };
}
