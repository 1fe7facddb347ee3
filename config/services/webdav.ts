import { OperatorError } from "../../lib/errors.ts";
import { RootedFileSystem } from "../../lib/files/rooted.ts";
import type { Content } from "../../protocols/http/handler.ts";
import type { Assembly } from "../assembly.ts";
import type { ServiceKind } from "../components.ts";
import { CONSTRAINTS } from "../http/constraints.ts";
import { fileNames } from "../http/context.ts";
import { prepareGuarded } from "../http/guarded.ts";
import { HTTP_LOGIN } from "../http/login.ts";
import { httpListeners, type Place, type PreparedSite } from "../listeners/http.ts";
import { allParts } from "../problems.ts";
import { defaulted, required, type Section } from "../schema/properties.ts";
import { boolean, choice, path, scalar } from "../schema/values.ts";

const storages = choice(["sidecar", "none"], { auto: "sidecar" });
const storage: typeof storages = {
  name: storages.name,
  read(value, scope) {
    if (scalar("text", (text) => text.toLowerCase()).read(value, scope) !== "xattr") {
      return storages.read(value, scope);
    }
    throw new OperatorError('the runtime cannot reach extended attributes; use "sidecar"');
  },
};

const SITE = {
  ...HTTP_LOGIN,
  // Not the working directory by default, which is where the keys and users tend to be.
  rootPath: required(path, "The folder to serve.", { aliases: ["root"] }),
  allowWrite: defaulted(boolean, "false", "Let clients change it."),
  webdavEnabled: defaulted(
    boolean,
    "false",
    "Answer WebDAV's methods, beside GET, PUT and DELETE.",
  ),
  welcomeFile: defaulted(fileNames, "index.html", "Served for a folder."),
  deadPropertyStorage: defaulted(storage, "sidecar", "Where clients' own properties are kept."),
  ...CONSTRAINTS,
};

export const webdavService: ServiceKind = {
  type: "webdav",
  classes: ["WebDAVService"],
  listeners: httpListeners({ properties: SITE, prepare: prepareSite }),
};

async function prepareSite(
  section: Section<typeof SITE>,
  place: Place,
  assembly: Assembly,
): Promise<PreparedSite> {
  const { settings, at, originOf } = section;
  const { rootPath, allowWrite, webdavEnabled } = settings;
  const [realm] = await allParts([
    assembly.resolveOrOnly("realm", settings.realm, at),
    assembly.problems.blame(
      originOf("rootPath"),
      () => RootedFileSystem.open(rootPath, { readOnly: true }),
    ),
  ]);
  const options = {
    allowWrite,
    webdavEnabled,
    welcomeFiles: settings.welcomeFile,
    deadProperties: settings.deadPropertyStorage,
  };

  async function open(): Promise<Content> {
    const { webdav } = await import("../../protocols/http/webdav/webdav.ts");
    const files = await RootedFileSystem.open(rootPath, { readOnly: !allowWrite });
    return webdav(files, { ...options, clock: assembly.clock });
  }

  return await prepareGuarded(
    section,
    {
      path: "",
      summary: `${webdavEnabled ? "WebDAV" : "files"} in ${rootPath}, ${
        allowWrite ? "writable" : "read-only"
      }`,
      // A lock taken through one listener has to hold on the others.
      content: () => assembly.once(JSON.stringify(["webdav", rootPath, options]), open),
      rules: settings,
      isWritable: allowWrite,
      realm,
      isPrivate: realm !== undefined,
    },
    place,
    assembly,
  );
}
