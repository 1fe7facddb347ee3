import { testStore } from "../../../support/mail.ts";
import { storeContract } from "../contract.ts";

storeContract("Maildir", testStore);
