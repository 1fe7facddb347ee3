import { statSync } from "node:fs";
import { OperatorError } from "../../lib/errors.ts";
import { MaildirStore } from "../../lib/mailbox/maildir/store.ts";
import { type ComponentKind, defineComponent } from "../components.ts";
import { required } from "../schema/properties.ts";
import { path } from "../schema/values.ts";

export const maildirStore: ComponentKind = defineComponent({
  category: "mailbox-factory",
  type: "maildir",
  classes: ["MaildirMailboxFactory"],
  properties: {
    baseDirectory: required(path, "Holds a Maildir++ folder for each user. Made if missing."),
  },
  create({ settings: { baseDirectory: directory } }, assembly) {
    if (statSync(directory, { throwIfNoEntry: false })?.isDirectory() === false) {
      throw new OperatorError(`base-directory: ${directory} is not a directory`);
    }
    const open = async (): Promise<MaildirStore> => {
      const store = await MaildirStore.open({
        directory,
        clock: assembly.clock,
        log: assembly.log,
      });
      assembly.defer(() => store.close());
      return store;
    };
    // Two factories on one directory must share one index.
    return Promise.resolve(() => assembly.once(`maildir ${directory}`, open));
  },
});
