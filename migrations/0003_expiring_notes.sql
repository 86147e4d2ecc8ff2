-- The history is untouched. The program seals again, in this same transaction, the listings whose seals were whole.

-- When a note may be deleted. NULL for the few that do not pile up. It is outside the seal: a note that is deleted
-- early can repeat an event, and cannot silence one.
ALTER TABLE notes ADD COLUMN until_ms INTEGER;
UPDATE notes SET until_ms = (SELECT coalesce(max(at_ms), 0) FROM commits) + 90 * 86400000
WHERE key NOT IN ('head', 'roster', 'fast_lane') AND key NOT LIKE 'discovery:%' AND key NOT LIKE 'webhook:%';
CREATE INDEX notes_by_end ON notes (until_ms) WHERE until_ms IS NOT NULL;

-- Every feed entry now has to be accounted for, and earlier versions kept no record of those that raised no event. So
-- entries count from the last read of the feeds on, and those about a listing from the second after it.
UPDATE listings SET first_ms = read_ms WHERE kind LIKE '%activity' AND first_ms IS NOT NULL;
UPDATE listings SET first_ms = max(first_ms, 1000 + (
    SELECT coalesce(max(feed.read_ms), 0) FROM listings feed
    WHERE feed.org_id = listings.org_id AND feed.scope_id = listings.scope_id AND feed.kind LIKE '%activity'))
WHERE kind NOT LIKE '%activity' AND kind NOT IN ('organization', 'project') AND first_ms IS NOT NULL;
