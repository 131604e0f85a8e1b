import java.io.*;
import java.lang.management.ManagementFactory;
import java.security.*;
import java.security.cert.*;
import java.util.*;
import org.bouncycastle.asn1.DERSet;
import org.bouncycastle.asn1.cms.Attribute;
import org.bouncycastle.asn1.cms.AttributeTable;
import org.bouncycastle.asn1.ess.ESSCertIDv2;
import org.bouncycastle.asn1.ess.SigningCertificateV2;
import org.bouncycastle.asn1.pkcs.PKCSObjectIdentifiers;
import org.bouncycastle.cert.X509CertificateHolder;
import org.bouncycastle.cert.jcajce.JcaX509CertificateConverter;
import org.bouncycastle.cms.*;
import org.bouncycastle.cms.jcajce.*;
import org.bouncycastle.jce.provider.BouncyCastleProvider;
import org.bouncycastle.operator.jcajce.*;

/**
 * Answers each line with the CPU seconds of one operation. Bytes are in hexadecimal.
 *
 * <pre>
 * sign COUNT DOCUMENT LABEL
 * verify PASSES DOCUMENT ROOT SIGNATURE...
 * version
 * </pre>
 *
 * Only this thread is timed, so the compiler's work is free.
 */
public class BouncyCastle {
    interface Work {
        void run(int number) throws Exception;
    }

    static final HexFormat HEX = HexFormat.of();
    static final Provider BC = new BouncyCastleProvider();
    static Provider token;
    static KeyStore keys;

    public static void main(String[] settings) throws Exception {
        Security.addProvider(BC);
        token = Security.getProvider("SunPKCS11").configure(settings[0]);
        keys = KeyStore.getInstance("PKCS11", token);
        keys.load(null, System.getenv("HSMSIGN_PIN").toCharArray());
        var input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null; ) {
            String[] words = line.split(" ");
            System.out.println(switch (words[0]) {
                case "sign" -> sign(words);
                case "verify" -> verify(words);
                default -> BC.getVersionStr();
            });
        }
    }

    static double sign(String[] words) throws Exception {
        var document = new CMSProcessableByteArray(HEX.parseHex(words[2]));
        var key = (PrivateKey) keys.getKey(words[3], null);
        byte[] certificate = keys.getCertificate(words[3]).getEncoded();
        var id = new ESSCertIDv2(MessageDigest.getInstance("SHA-256").digest(certificate));
        var binding = new Attribute(PKCSObjectIdentifiers.id_aa_signingCertificateV2,
            new DERSet(new SigningCertificateV2(id)));
        String algorithm = key.getAlgorithm().equals("RSA") ? "SHA256withRSA" : "SHA256withECDSA";
        var holder = new X509CertificateHolder(certificate);
        var generator = new CMSSignedDataGenerator();
        generator.addCertificate(holder);
        generator.addSignerInfoGenerator(
            new JcaSignerInfoGeneratorBuilder(new JcaDigestCalculatorProviderBuilder().build())
                .setSignedAttributeGenerator(
                    new DefaultSignedAttributeTableGenerator(new AttributeTable(binding)))
                .build(new JcaContentSignerBuilder(algorithm).setProvider(token).build(key), holder));
        return each(Integer.parseInt(words[1]), n -> generator.generate(document).getEncoded("DER"));
    }

    /** The signature and its path. Java's own providers are faster for RSA, and BC's for ECDSA. */
    static double verify(String[] words) throws Exception {
        var document = new CMSProcessableByteArray(HEX.parseHex(words[2]));
        var rootHolder = new X509CertificateHolder(HEX.parseHex(words[3]));
        var converter = new JcaX509CertificateConverter();
        var verifiers = new JcaSimpleSignerInfoVerifierBuilder();
        boolean rsa = converter.getCertificate(rootHolder).getPublicKey().getAlgorithm().equals("RSA");
        if (!rsa) {
            verifiers.setProvider(BC);
        }
        var anchor = new TrustAnchor(converter.getCertificate(rootHolder), null);
        var parameters = new PKIXParameters(Set.of(anchor));
        parameters.setRevocationEnabled(false);
        var paths = CertPathValidator.getInstance("PKIX");
        var factory = CertificateFactory.getInstance("X.509");
        var signatures = Arrays.stream(words).skip(4).map(HEX::parseHex).toList();
        return each(Integer.parseInt(words[1]) * signatures.size(), n -> {
            var signed = new CMSSignedData(document, signatures.get(n % signatures.size()));
            var signer = signed.getSignerInfos().iterator().next();
            var found = signed.getCertificates().getMatches(null).stream()
                .filter(signer.getSID()::match).findFirst().orElseThrow();
            var certificate = converter.getCertificate(found);
            if (!signer.verify(verifiers.build(certificate))) {
                throw new SecurityException("the signature does not verify");
            }
            paths.validate(factory.generateCertPath(List.of(certificate)), parameters);
        });
    }

    static double each(int count, Work work) throws Exception {
        var clock = ManagementFactory.getThreadMXBean();
        long started = clock.getCurrentThreadCpuTime();
        for (int number = 0; number < count; number++) {
            work.run(number);
        }
        return (clock.getCurrentThreadCpuTime() - started) / 1e9 / count;
    }
}
