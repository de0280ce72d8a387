/** A wholesaler's database and four reports on it, with the shape and the access patterns of TPC-H's Q1 to Q4. */

import type { Database } from '../sql/database.js';
import { Dice } from '../sql/dataset.js';

const SCHEMA = `
CREATE TABLE nations (id INTEGER PRIMARY KEY, region INTEGER, name TEXT);
CREATE TABLE suppliers (id INTEGER PRIMARY KEY, nation INTEGER, balance INTEGER, name TEXT, remark TEXT);
CREATE TABLE parts (id INTEGER PRIMARY KEY, size INTEGER, metal TEXT, remark TEXT);
CREATE TABLE offers (part INTEGER, supplier INTEGER, cost INTEGER, remark TEXT);
CREATE TABLE customers (id INTEGER PRIMARY KEY, segment INTEGER, remark TEXT);
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER, day INTEGER, priority INTEGER, remark TEXT);
CREATE TABLE lines (order_id INTEGER, part INTEGER, quantity INTEGER, price INTEGER, discount INTEGER, tax INTEGER,
  returned TEXT, status TEXT, shipped INTEGER, promised INTEGER, received INTEGER, remark TEXT);
CREATE INDEX offers_by_part ON offers (part);
CREATE INDEX orders_by_customer ON orders (customer);
CREATE INDEX lines_by_order ON lines (order_id);`;

const DAYS = 2400;
const TODAY = 1260;

export function populate(database: Database, seed: number, orders: number): void {
  const dice = new Dice(seed);
  const [suppliers, parts, customers] = [150, 7.5, 10].map((ordersEach) => Math.ceil(orders / ordersEach));
  database.exec(SCHEMA);
  for (let id = 0; id < 25; id++) database.insert('nations', id, id % 5, dice.text(10));
  for (let id = 1; id <= suppliers; id++) {
    database.insert('suppliers', id, dice.between(0, 24), dice.between(0, 1e6), dice.text(18), dice.text(110));
  }
  for (let id = 1; id <= parts; id++) {
    const metal = dice.oneOf(['brass', 'copper', 'nickel', 'steel', 'tin']);
    database.insert('parts', id, dice.between(1, 50), metal, dice.text(100));
    for (let offer = 0; offer < 4; offer++) {
      database.insert('offers', id, dice.between(1, suppliers), dice.between(100, 1e5), dice.text(125));
    }
  }
  for (let id = 1; id <= customers; id++) database.insert('customers', id, dice.between(0, 4), dice.text(150));
  for (let id = 1; id <= orders; id++) {
    const day = dice.between(0, DAYS);
    database.insert('orders', id, dice.between(1, customers), day, dice.between(1, 5), dice.text(80));
    for (let line = dice.between(1, 7); line > 0; line--) {
      const quantity = dice.between(1, 50);
      const shipped = day + dice.between(1, 121);
      const received = shipped + dice.between(1, 30);
      const sale = [quantity, quantity * dice.between(900, 2000), dice.between(0, 10), dice.between(0, 8)];
      const state = [received <= TODAY ? dice.oneOf(['A', 'R']) : 'N', shipped <= TODAY ? 'F' : 'O'];
      const days = [shipped, day + dice.between(30, 90), received];
      database.insert('lines', id, dice.between(1, parts), ...sale, ...state, ...days, dice.text(60));
    }
  }
}

// CROSS JOIN fixes the order of the loops, and with it each report's pattern of reads.
export const REPORTS = {
  'Q1: one large scan': `
    SELECT returned, status, count(*), sum(quantity), avg(discount), sum(price * (100 - discount) * (100 + tax))
    FROM lines WHERE shipped <= ${DAYS + 30} GROUP BY returned, status ORDER BY returned, status`,
  'Q2: small random reads': `
    WITH regional AS NOT MATERIALIZED (
      SELECT offers.part, offers.cost, suppliers.balance, suppliers.name, nations.name AS nation
      FROM offers CROSS JOIN suppliers ON suppliers.id = offers.supplier
      CROSS JOIN nations ON nations.id = suppliers.nation WHERE nations.region = 3)
    SELECT best.balance, best.name, best.nation, parts.id
    FROM parts CROSS JOIN regional AS best ON best.part = parts.id
    WHERE parts.size <= 15 AND parts.metal = 'brass'
      AND best.cost = (SELECT min(cost) FROM regional WHERE part = parts.id)
    ORDER BY 1 DESC, 2, 4 LIMIT 100`,
  'Q3: joins by random reads': `
    SELECT orders.id, sum(price * (100 - discount)) AS revenue, orders.day
    FROM customers CROSS JOIN orders ON orders.customer = customers.id CROSS JOIN lines ON lines.order_id = orders.id
    WHERE segment = 1 AND orders.day < ${TODAY} AND shipped > ${TODAY}
    GROUP BY orders.id ORDER BY revenue DESC, orders.id LIMIT 10`,
  'Q4: small forward reads': `
    SELECT priority, count(*) FROM orders
    WHERE day BETWEEN 550 AND 640
      AND EXISTS (SELECT 1 FROM lines WHERE order_id = orders.id AND promised < received)
    GROUP BY priority ORDER BY priority`,
};
