import { OperatorError } from "../lib/errors.ts";
import type { QuotaManager } from "../lib/quota/manager.ts";
import { withMessageLimit } from "../lib/quota/message_limit.ts";
import { parseLimit } from "../lib/quota/size.ts";
import { type ComponentKind, defineComponent, reference } from "./components.ts";
import { defaulted, optional } from "./schema/properties.ts";
import { directory, integer, mapOf, scalar } from "./schema/values.ts";

const limit = scalar("size or unlimited", (text) => {
  const bytes = parseLimit(text);
  if (bytes !== undefined) return bytes;
  throw new OperatorError(
    `expected a size such as 500M, or unlimited, not ${JSON.stringify(text)}`,
  );
});

export const roleBasedQuotaManager: ComponentKind = defineComponent({
  category: "quota-manager",
  type: "role-based",
  classes: ["RoleBasedQuotaManager"],
  properties: {
    storageDir: defaulted(
      directory,
      ".gumdrop-quota",
      "Where usage and limits are kept. Not in a served folder.",
    ),
    defaultQuota: defaulted(limit, "unlimited", "For users with no limit by name or role."),
    roleQuota: optional(mapOf(limit), "By role; the most generous counts. Also `role-quota.ROLE`."),
    userQuota: optional(mapOf(limit), "By user, ahead of roles. Also `user-quota.USER`."),
    maxMessages: optional(integer(0), "The messages that one user may keep. Default: no limit."),
    realm: optional(reference("realm"), "Gives the roles of users who are not logged in."),
  },
  async create({ settings, at }, assembly) {
    const realm = settings.roleQuota || settings.realm
      ? await assembly.resolveOrOnly("realm", settings.realm, at)
      : undefined;

    async function open(): Promise<QuotaManager> {
      const { RoleBasedQuotaManager } = await import("../lib/quota/role_based.ts");
      const { clock } = assembly;
      const manager = await RoleBasedQuotaManager.open({
        ...settings,
        realm: realm?.product,
        clock,
      });
      assembly.defer(() => manager[Symbol.asyncDispose]());
      const { maxMessages } = settings;
      return maxMessages === undefined ? manager : withMessageLimit(manager, maxMessages);
    }

    return () => assembly.once(open, open);
  },
});
