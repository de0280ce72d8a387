/** A bookshop's database, and its customers' browse, cart and order transactions, in the manner of TPC-W. */

import { z } from 'zod';
import { count, size } from '../harness/scenario.js';
import type { Database } from '../sql/database.js';
import { Dice } from '../sql/dataset.js';

const weight = z.number().int().min(0);

export const shopSettings = z.strictObject({
  seed: z.number().int(),
  items: count,
  customers: count,
  sqliteCache: size,
  /** The length of SQLite's log at which it checkpoints. Every timed span should see several checkpoints. */
  checkpointPages: count,
  warmUpTransactions: count,
  mix: z
    .strictObject({ browse: weight, cart: weight, order: weight })
    .refine(({ browse, cart, order }) => browse + cart + order > 0, 'one weight must be above zero'),
});

export type ShopSettings = z.infer<typeof shopSettings>;

/** What the database and its transactions depend on. */
type ShopShape = Pick<ShopSettings, 'seed' | 'items' | 'customers' | 'mix'>;

const SUBJECTS = 24;
/** Shoppers with a cart at any one time. */
const SESSIONS = 50;

const SCHEMA = `
CREATE TABLE items (id INTEGER PRIMARY KEY, subject INTEGER, published INTEGER, price INTEGER, stock INTEGER,
  title TEXT, blurb TEXT);
CREATE TABLE customers (id INTEGER PRIMARY KEY, spent INTEGER, name TEXT, profile TEXT);
CREATE TABLE carts (session INTEGER, item INTEGER, quantity INTEGER, PRIMARY KEY (session, item)) WITHOUT ROWID;
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, total INTEGER, address TEXT);
CREATE TABLE lines (order_id INTEGER, item INTEGER, quantity INTEGER, PRIMARY KEY (order_id, item)) WITHOUT ROWID;
CREATE INDEX items_by_subject ON items (subject, published);
CREATE INDEX orders_by_customer ON orders (customer);`;

export function populate(database: Database, { seed, items, customers }: ShopShape): void {
  const dice = new Dice(seed);
  database.exec(SCHEMA);
  for (let id = 1; id <= items; id++) {
    const facts = [dice.between(1, SUBJECTS), dice.between(0, 9000), dice.between(100, 9999), dice.between(10, 30)];
    database.insert('items', id, ...facts, dice.text(40), dice.text(400));
  }
  for (let id = 1; id <= customers; id++) {
    database.insert('customers', id, 0, dice.text(24), dice.text(400));
    database.insert('orders', id, dice.between(1, customers), dice.between(100, 30_000), dice.text(80));
    for (let line = dice.between(1, 5); line > 0; line--) {
      database.run('INSERT OR IGNORE INTO lines VALUES (?, ?, ?)', id, dice.between(1, items), dice.between(1, 4));
    }
  }
}

/** One seeded sequence of transactions. Each gives what its page would show. */
export class Shoppers {
  readonly #database: Database;
  readonly #settings: ShopShape;
  readonly #dice: Dice;

  constructor(database: Database, settings: ShopShape) {
    this.#database = database;
    this.#settings = settings;
    this.#dice = new Dice(settings.seed + 1);
  }

  next(): unknown {
    const { browse, cart, order } = this.#settings.mix;
    const draw = this.#dice.between(1, browse + cart + order);
    const session = this.#dice.between(1, SESSIONS);
    return this.#database.transaction(() => {
      if (draw <= browse) return this.#browse();
      return draw <= browse + cart ? this.#addToCart(session) : this.#order(session);
    });
  }

  /** Sums over all that the transactions change. */
  books(): unknown {
    return this.#database.run(`SELECT (SELECT sum(stock * id) FROM items), (SELECT sum(spent * id) FROM customers),
      (SELECT sum(total) FROM orders), (SELECT sum(item * quantity) FROM lines), (SELECT sum(item) FROM carts)`);
  }

  #browse(): unknown {
    const database = this.#database;
    const { items, customers } = this.#settings;
    const customer = this.#dice.between(1, customers);
    return [
      database.run('SELECT name FROM customers WHERE id = ?', customer),
      database.run('SELECT title, price, stock FROM items WHERE id = ?', this.#dice.between(1, items)),
      database.run(
        'SELECT id, title FROM items WHERE subject = ? AND published <= ? ORDER BY published DESC LIMIT 10',
        this.#dice.between(1, SUBJECTS),
        this.#dice.between(0, 9000),
      ),
      database.run(
        `SELECT title, quantity FROM lines JOIN items ON items.id = item
         WHERE order_id = (SELECT max(id) FROM orders WHERE customer = ?)`,
        customer,
      ),
    ];
  }

  #addToCart(session: number): unknown {
    const item = this.#dice.between(1, this.#settings.items);
    const database = this.#database;
    database.run('INSERT INTO carts VALUES (?, ?, 1) ON CONFLICT DO UPDATE SET quantity = quantity + 1', session, item);
    return database.run('SELECT title, quantity FROM carts JOIN items ON items.id = item WHERE session = ?', session);
  }

  #order(session: number): unknown {
    const database = this.#database;
    const customer = this.#dice.between(1, this.#settings.customers);
    this.#addToCart(session);
    const [[order, total]] = database.run(
      `INSERT INTO orders SELECT NULL, ?, sum(price * quantity), ? FROM carts JOIN items ON items.id = item
       WHERE session = ? RETURNING id, total`,
      customer,
      this.#dice.text(80),
      session,
    ) as number[][];
    database.run('INSERT INTO lines SELECT ?, item, quantity FROM carts WHERE session = ?', order, session);
    database.run(
      `UPDATE items SET stock = stock - quantity + iif(stock - quantity < 10, 21, 0)
       FROM carts WHERE session = ? AND item = items.id`,
      session,
    );
    database.run('UPDATE customers SET spent = spent + ? WHERE id = ?', total, customer);
    database.run('DELETE FROM carts WHERE session = ?', session);
    return [order, total];
  }
}
