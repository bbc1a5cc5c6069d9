import { relations } from "drizzle-orm";
import { integer, pgTable, serial, text, timestamp } from "drizzle-orm/pg-core";

export const shops = pgTable("shops", {
  id: serial().primaryKey(),
  stock: integer().notNull(),
  opened: timestamp({ withTimezone: true }).defaultNow(),
  ...(process.env.REVISED && { city: text().notNull().default("Oslo") }),
});

export const shelves = pgTable("shelves", {
  id: serial().primaryKey(),
  shop: integer().references(() => shops.id),
  stock: integer().notNull(),
});

export const shopRelations = relations(shops, ({ many }) => ({ shelves: many(shelves) }));

export const shelfRelations = relations(shelves, ({ one }) => ({
  owner: one(shops, { fields: [shelves.shop], references: [shops.id] }),
}));
