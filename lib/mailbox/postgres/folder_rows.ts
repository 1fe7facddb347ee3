import type { Sql } from "../../postgres/sql.ts";
import { SHORT_HOLD } from "./bodies.ts";
import type { Delta } from "./catalog.ts";
import type { Edit } from "./edit.ts";
import { CHANNEL } from "./tables.ts";

/** A folder under one name and UIDVALIDITY. */
export interface FolderKey {
  readonly account: string;
  readonly id: number;
  readonly generation: number;
  readonly uidValidity: number;
}

export const KEY_COLUMNS = `account, id, generation, uid_validity AS "uidValidity"`;

/** One statement has one snapshot, so the parts agree without a lock. */
const READ = `
  SELECT modseq, uid_next AS "uidNext", first_recent AS "firstRecentUid", forgotten, checksum,
    keyword_slots AS "keywordSlots", forgotten > $3 AS whole,
    CASE WHEN modseq = $3 THEN '[]' ELSE (
      SELECT coalesce(
        json_agg(json_build_array(uid, m.modseq, size, received_at, body, flags) ORDER BY uid), '[]')
      FROM mail_messages m
      WHERE folder = f.id AND m.modseq > CASE WHEN f.forgotten > $3 THEN 0 ELSE $3 END
    ) END AS messages,
    CASE WHEN modseq = $3 THEN '[]' ELSE (
      SELECT coalesce(json_agg(json_build_array(e.modseq, uids) ORDER BY e.modseq), '[]')
      FROM mail_expunges e WHERE folder = f.id AND e.modseq > $3
    ) END AS expunges
  FROM mail_folders f WHERE id = $1 AND generation = $2`;

/** Every part depends on `locked`, so nothing happens unless the edit follows the last one. */
const WRITE = `
  WITH locked AS (
    UPDATE mail_folders SET modseq = $3, uid_next = $4, forgotten = $5, keyword_slots = $6,
      bytes = bytes + $7, messages = messages + $8, checksum = $13
    WHERE id = $1 AND generation = $2 AND modseq = $11 AND checksum = $12
    RETURNING id
  ), written AS (
    INSERT INTO mail_messages
    SELECT id, (m->>0)::bigint, $3, (m->>2)::bigint, (m->>3)::bigint, (m->>4)::uuid, m->>5
    FROM locked, jsonb_array_elements($9::jsonb) m
    ON CONFLICT (folder, uid) DO UPDATE SET modseq = excluded.modseq, flags = excluded.flags
  ), removed AS (
    DELETE FROM mail_messages WHERE folder = (SELECT id FROM locked) AND uid = ANY ($10::bigint[])
    RETURNING body
  ), held AS (
    INSERT INTO mail_holds SELECT body, ${SHORT_HOLD} FROM removed
  ), remembered AS (
    INSERT INTO mail_expunges SELECT id, $3, $10 FROM locked WHERE $10 <> '{}' AND $3 > $5::bigint
  ), dropped AS (
    DELETE FROM mail_expunges WHERE folder = (SELECT id FROM locked) AND modseq <= $5
  )
  SELECT pg_notify('${CHANNEL}', id || ' ' || $3) FROM locked`;

/** What happened after the modseq; undefined if the folder is gone. */
export async function readDelta(
  sql: Sql,
  { id, generation }: FolderKey,
  modseq: number,
): Promise<Delta | undefined> {
  return (await sql.query<Delta>(READ, [id, generation, modseq]))[0];
}

/** False if the folder has changed or gone since the state that the edit began from. */
export async function writeEdit(sql: Sql, key: FolderKey, edit: Edit): Promise<boolean> {
  const written = await sql.query(WRITE, [
    key.id,
    key.generation,
    edit.modseq,
    edit.uidNext,
    edit.forgotten,
    edit.keywordSlots,
    edit.growth.bytes,
    edit.growth.messages,
    JSON.stringify(edit.messages),
    edit.expunges.flatMap(([, uids]) => uids),
    edit.follows.modseq,
    edit.follows.checksum,
    edit.checksum,
  ]);
  return written.length > 0;
}

export async function lockFolders(sql: Sql, keys: readonly FolderKey[]): Promise<void> {
  await sql.query(
    `SELECT FROM mail_folders
     WHERE id = ANY ($1) AND (id, generation) IN (SELECT * FROM unnest($1::bigint[], $2::bigint[]))
     ORDER BY account, name FOR UPDATE`,
    [keys.map(({ id }) => id), keys.map(({ generation }) => generation)],
  );
}

/** Makes the messages below `uidNext` cease to be recent, and gives the first UID that was. */
export async function takeRecent(sql: Sql, key: FolderKey, uidNext: number): Promise<number> {
  const [row] = await sql.query<{ first: number }>(
    `UPDATE mail_folders SET first_recent = greatest(old.first, $2)
     FROM (SELECT first_recent AS first FROM mail_folders
           WHERE id = $1 AND generation = $3 FOR NO KEY UPDATE) old
     WHERE id = $1 RETURNING old.first`,
    [key.id, uidNext, key.generation],
  );
  return row?.first ?? uidNext;
}
