import type { Catalog } from "./declarations.ts";
import { basicRealm } from "./realms/basic.ts";
import { oauthRealm } from "./realms/oauth.ts";
import { imapService } from "./services/imap.ts";
import { pop3Service } from "./services/pop3.ts";
import { smtpService } from "./services/smtp.ts";
import { maildirStore } from "./stores/maildir.ts";
import { chainRealm } from "./realms/chain.ts";
import { jaasRealm } from "./realms/jaas.ts";
import { ldapRealm } from "./realms/ldap.ts";
import { webdavService } from "./services/webdav.ts";
import { httpService } from "./services/http.ts";

const REMOVE_SERVICE = "remove this service";

/** All that a configuration can name. The first kind of a category is its default. */
export const CATALOG: Catalog = {
  services: [smtpService, imapService, pop3Service, webdavService, httpService],
  components: [basicRealm, maildirStore, oauthRealm, chainRealm, jaasRealm, ldapRealm],
  lacking: {
    MboxMailboxFactory: 'convert the mail to Maildir, and use class="maildir"',
    SimpleRelayService: 'use class="smtp", which delivers to local users only',
    SimpleFTPService: REMOVE_SERVICE,
    AnonymousFTPService: REMOVE_SERVICE,
    RoleBasedFTPService: REMOVE_SERVICE,
    HealthService: REMOVE_SERVICE,
    RoleBasedQuotaManager: "remove it, and set quotas in the file system",
    TelemetryConfig: "remove it; security events are logged on stderr",
  },
};
