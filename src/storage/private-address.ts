import { BlockList, isIP } from 'node:net';

// IANA's special-purpose registries: everything that is not ordinary unicast on the internet.
const RESERVED_V4 = blockList('ipv4', [
  '0.0.0.0/8',
  '10.0.0.0/8',
  '100.64.0.0/10',
  '127.0.0.0/8',
  '169.254.0.0/16',
  '172.16.0.0/12',
  '192.0.0.0/24',
  '192.0.2.0/24',
  '192.88.99.0/24',
  '192.168.0.0/16',
  '198.18.0.0/15',
  '198.51.100.0/24',
  '203.0.113.0/24',
  '224.0.0.0/3',
]);
const GLOBAL_V6 = blockList('ipv6', ['2000::/3']);
const RESERVED_V6 = blockList('ipv6', ['2001::/23', '2001:db8::/32', '2002::/16', '3fff::/20']);
const CARRIES_V4 = /^\[(?:::ffff|64:ff9b:):([0-9a-f]{1,4}):([0-9a-f]{1,4})\]$/; // IPv4-mapped, and NAT64

/** True for anything that is not a public address, including text that is no address at all. */
export function isPrivateAddress(address: string): boolean {
  if (isIP(address) === 4) return RESERVED_V4.check(address, 'ipv4');
  const canonical = isIP(address) === 6 ? URL.parse(`http://[${address}]`)?.hostname : undefined;
  if (!canonical) return true;

  const halves = CARRIES_V4.exec(canonical)
    ?.slice(1)
    .map((half) => Number.parseInt(half, 16));
  if (halves) return isPrivateAddress(halves.flatMap((half) => [half >> 8, half & 0xff]).join('.'));
  return !GLOBAL_V6.check(address, 'ipv6') || RESERVED_V6.check(address, 'ipv6');
}

function blockList(family: 'ipv4' | 'ipv6', subnets: string[]): BlockList {
  const list = new BlockList();
  for (const [network = '', bits] of subnets.map((subnet) => subnet.split('/')))
    list.addSubnet(network, Number(bits), family);
  return list;
}
