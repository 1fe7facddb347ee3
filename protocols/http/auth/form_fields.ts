import { concatBytes, decodeLatin1, decodeUtf8 } from "../../../lib/bytes.ts";
import { HttpError } from "../error.ts";

const MAX_FORM_BYTES = 32 * 1024;

/** The fields of a posted login form. Of two with one name, the first counts. */
export async function readFormFields(request: Request): Promise<ReadonlyMap<string, string>> {
  const type = request.headers.get("content-type") ?? "";
  if (!/^application\/x-www-form-urlencoded\s*(;|$)/i.test(type)) {
    throw new HttpError(415, "Send the form as application/x-www-form-urlencoded.");
  }
  const chunks: Uint8Array[] = [];
  let length = 0;
  for await (const chunk of request.body ?? []) {
    length += chunk.length;
    if (length > MAX_FORM_BYTES) throw new HttpError(413, "The form is too long.");
    chunks.push(chunk);
  }
  const pairs = decodeLatin1(concatBytes(chunks)).split("&").map((pair) => {
    const [name = "", ...value] = pair.split("=");
    return [decodeField(name), decodeField(value.join("="))] as const;
  });
  return new Map(pairs.reverse());
}

/** A form is sent in its page's encoding, which in older apps is Latin-1. */
function decodeField(field: string): string {
  const latin1 = field.replaceAll("+", " ")
    .replace(/%([0-9a-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return decodeUtf8(Uint8Array.from(latin1, (character) => character.charCodeAt(0))) ?? latin1;
}
