// Edits inputs that are saved, such as a step's. What the user does not touch stays exactly as it was.

import { hint, stack } from "../../widgets/layout.js";
import { prose } from "../../widgets/notices.js";
import { fieldsOf, isPlain, selectionSchemaOf } from "./schema-form.js";

export const isSame = (one, other) => JSON.stringify(one) === JSON.stringify(other);

/** Makes fields as `fieldsOf` does, for the inputs `saved`. `typed` is what a draft has kept of them, if anything. */
export function savedInputFields(schema, saved, typed, suggestions) {
  const fittingSchema = { ...schema, properties: propertiesFor(schema.properties, saved) };
  const untouched = fieldsOf(fittingSchema, saved).typed();
  const fields = fieldsOf(fittingSchema, typed ?? saved, suggestions);

  function read() {
    const inputs = { ...saved };
    const values = fields.read();
    for (const [name, text] of Object.entries(fields.typed())) {
      if (isSame(text, untouched[name])) continue;
      if (name in values) inputs[name] = values[name];
      else delete inputs[name];
    }
    return inputs;
  }

  const unshown = Object.entries(saved).filter(([name, value]) => value === null || !(name in schema.properties));
  const keptHint = unshown.length > 0 && hint(prose(`Also set, and kept: \`${settingsText(unshown)}\``));
  return { element: stack(fields.element, keptHint), read, typed: fields.typed };
}

/** Writes pairs of a name and a value on one line. */
export const settingsText = (entries) =>
  entries.map(([name, value]) => `${name} = ${JSON.stringify(value)}`).join(", ");

/** Gives a field of JSON to each value that is an object, where the schema has a simpler one. */
function propertiesFor(properties, saved) {
  const entries = Object.entries(properties).map(([name, schema]) => {
    const fits = isPlain(saved[name]) || selectionSchemaOf(schema);
    return [name, fits ? schema : { description: schema.description }];
  });
  return Object.fromEntries(entries);
}
