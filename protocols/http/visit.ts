import type { ContentRequest, Identity, RequestEnv } from "./handler.ts";
import { RequestHolder, type RequestView } from "./request.ts";

/** A `ContentRequest` whose `Request` is made only if the content reads it. */
export class Visit extends RequestHolder implements ContentRequest {
  readonly env: RequestEnv;
  readonly contextPath: string;
  readonly path: string;
  readonly identity: Identity | undefined;

  constructor(
    view: RequestView,
    { env, contextPath, path, identity }: Omit<ContentRequest, "request" | "permits">,
    readonly permits: ContentRequest["permits"],
  ) {
    super(view);
    this.env = env;
    this.contextPath = contextPath;
    this.path = path;
    this.identity = identity;
  }
}
